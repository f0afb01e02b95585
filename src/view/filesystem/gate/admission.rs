//! Asks the policy about requests, and shuts the gate on cells that are not Settled.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use parking_lot::Mutex;
use rustc_hash::FxHashSet;
use rustix::io::{Errno, Result};

use super::build_tools::{BuildToolGate, generated_ticket};
use super::caller;
use super::log::DecisionLog;
use super::ticket::{Awaited, Subject, Ticket};
use super::unbuilt::without_content;
use super::wait_queue::{Resume, WaitQueue};
use crate::config::CellName;
use crate::policy::{
    Access, FileClass, MountPolicy, OperationType, PolicyDecision, PolicyName, SystemState,
};
use crate::sys::programs;
use crate::view::filesystem::attr::Ino;
use crate::view::filesystem::events::EventQueue;
use crate::view::filesystem::options::Cache;
use crate::view::filesystem::table::{Area, Body, InodeTable, SharedTable};
use crate::view::state::StateMachine;

pub(crate) enum Admission {
    Pass,
    /// The policy denies it, or the cell does not exist. A blocked request that fails later, as by a
    /// timeout, never takes this form.
    Refuse(Errno),
    /// Hand the ticket to [`Gate::block`].
    Block(Ticket),
}

pub(crate) struct Gate {
    states: StateMachine,
    policy: Arc<MountPolicy>,
    table: SharedTable,
    cache: Cache,
    /// Counts the changes of state, so that a held request is asked about again only after one.
    changes: AtomicU64,
    /// Whether `exec --hold` is keeping updates back.
    updates_are_held: AtomicBool,
    /// The directories whose attributes the kernel may be keeping.
    open: Mutex<BTreeMap<CellName, FxHashSet<Ino>>>,
    pub(crate) waiters: Arc<WaitQueue>,
    log: DecisionLog,
    pub(crate) build_tools: Arc<BuildToolGate>,
}

impl Gate {
    pub(crate) fn new(
        states: StateMachine,
        policy: Arc<MountPolicy>,
        table: SharedTable,
        events: Arc<EventQueue>,
        cache: Cache,
    ) -> Self {
        let build_tools = BuildToolGate::new(states.clone(), policy.clone(), table.clone(), events);
        Self {
            states,
            policy,
            table,
            cache,
            changes: AtomicU64::new(0),
            updates_are_held: AtomicBool::new(false),
            open: Mutex::default(),
            waiters: Arc::default(),
            log: DecisionLog::default(),
            build_tools: Arc::new(build_tools),
        }
    }

    fn is_settled(&self, cell: &CellName) -> bool {
        self.states.cell_state(cell.as_str()) == Some(SystemState::Settled)
    }

    /// Whether the kernel may keep the attributes of this directory of `cell`.
    pub(crate) fn leave_open(&self, cell: &CellName, ino: Ino) -> bool {
        let mut open = self.open.lock();
        let is_settled = self.is_settled(cell);
        if is_settled {
            open.entry(cell.clone()).or_default().insert(ino);
        }
        is_settled
    }

    /// Shuts the gate on each cell that is not Settled, and has waiting callers considered again.
    pub(crate) fn follow_states(&self, drop_attributes: impl Fn(Ino)) {
        self.open.lock().retain(|cell, directories| {
            if self.is_settled(cell) {
                return true;
            }
            for &ino in directories.iter() {
                drop_attributes(ino);
            }
            false
        });
        match self.states.state() {
            SystemState::Settled => self.log.clear(),
            SystemState::Transitioning => self.build_tools.note_switch(),
            _ => {}
        }
        self.changes.fetch_add(1, Ordering::AcqRel);
        self.waiters.wake();
    }

    pub(crate) fn set_updates_held(&self, held: bool) {
        self.updates_are_held.store(held, Ordering::SeqCst);
    }

    /// Whether the mount's policy gives readers the old content while a cell is Syncing.
    fn allows_stale(&self) -> bool {
        let name = self.policy.name(Access::default());
        [PolicyName::Lenient, PolicyName::Development]
            .map(PolicyName::as_str)
            .contains(&name)
    }

    /// Whether a save that has returned must already have shut the gate for the next path.
    pub(crate) fn must_be_exact(&self) -> bool {
        !self.allows_stale() && !self.updates_are_held.load(Ordering::SeqCst)
    }

    /// Whether this lookup is a shell searching `.bin/` for a program that is no part of the
    /// toolchain. That is answered at once, or every command would wait for the toolchain's build.
    pub(crate) fn is_search_for_other_program(&self, directory: Ino, name: &OsStr) -> bool {
        let table = self.table.lock();
        let area = match table.get(directory) {
            Ok(node) if table.shown.is_gated_by_name(&node.area) => &node.area,
            _ => return false,
        };
        let toolchain = table.shown.tree(area).cloned();
        drop(table);
        if self.is_settled(&CellName::toolchain()) {
            return false;
        }
        match toolchain {
            Some(tree) if tree.root().child(name).is_some() => false,
            Some(_) if self.allows_stale() => true,
            // The name may be that of a program which is being built.
            _ => name
                .to_str()
                .is_some_and(|name| programs::find(name).is_ok()),
        }
    }

    pub(crate) fn admit(&self, subject: Subject) -> Admission {
        use OperationType::{Getattr, Lookup, Readdir};
        if self.cache != Cache::None && !matches!(subject.operation, Getattr | Lookup | Readdir) {
            return Admission::Pass;
        }
        let ticket = self.ticket(&self.table.lock(), subject);
        let Some(mut ticket) = ticket else {
            return Admission::Pass;
        };
        match self.decide(&mut ticket) {
            Some(Ok(())) => Admission::Pass,
            Some(Err(error)) => {
                self.build_tools.note_failure(subject.pid);
                Admission::Refuse(error)
            }
            None => Admission::Block(ticket),
        }
    }

    /// `None` if the policy has no say in this request.
    fn ticket(&self, table: &InodeTable, subject: Subject) -> Option<Ticket> {
        use OperationType::{Create, Getattr, Unlink, Write};
        let node = table.get(subject.ino).ok()?;
        if *node.area == Area::Generated && subject.operation == Getattr {
            return Some(generated_ticket(table, subject, &node.body));
        }
        let is_cell_directory =
            matches!(*node.area, Area::Cell(_)) && node.is_indexed() && node.is_directory();
        let is_asked = if is_cell_directory && table.shown.is_gated_by_name(&node.area) {
            subject.operation != Getattr
        } else {
            self.cache == Cache::None || (is_cell_directory && subject.operation == Getattr)
        };
        if !is_asked {
            return None;
        }
        let class = match &*node.area {
            Area::Cell(cell) => {
                let is_edit = matches!(subject.operation, Write | Create | Unlink)
                    && table.shown.layer(&node.area).is_some();
                let cell = cell.to_string();
                if is_edit || node.is_on_disk() {
                    FileClass::EditLayer { cell }
                } else {
                    FileClass::CellContent { cell }
                }
            }
            Area::Source => FileClass::SourcePassthrough,
            Area::Generated => FileClass::VirtualGenerated,
            Area::Virtual => FileClass::VirtualDirectory,
        };
        Some(Ticket::new(subject, class, !node.is_indexed()))
    }

    /// Calls `resume` once the request may go on or has failed. No thread waits meanwhile.
    pub(crate) fn block(&self, ticket: Ticket, resume: Resume) {
        use OperationType::{Open, Opendir, Readlink};
        let Subject {
            pid,
            ino,
            operation,
        } = ticket.subject;
        let build_tools = Arc::clone(&self.build_tools);
        let resume: Resume = Box::new(move |outcome| {
            if outcome.is_err_and(|error| error != Errno::STALE) {
                build_tools.note_failure(pid);
            }
            resume(outcome);
        });
        let uses_content =
            ticket.awaits.is_some() || matches!(operation, Open | Opendir | Readlink);
        if ticket.has_left_cell || !uses_content {
            return self.waiters.block(ticket, resume);
        }
        // The update that the caller waited for may replace its file. `ESTALE` then makes the
        // kernel follow the path again.
        let table = self.table.clone();
        let still_there = move |()| match table.lock().get(ino)?.body {
            Body::Pinned(_) => Err(Errno::STALE),
            _ => Ok(()),
        };
        let resume = move |outcome: Result<()>| resume(outcome.and_then(still_there));
        self.waiters.block(ticket, Box::new(resume));
    }

    /// Looks after the held requests until the wait queue is stopped.
    pub(crate) fn run(&self) {
        self.waiters.run(|ticket| {
            let is_outdated = ticket.asked_at != self.changes.load(Ordering::Acquire);
            // Raising an event changes no state, so that wait is polled.
            let is_polled = matches!(ticket.awaits, Some(Awaited::Events(_)));
            if !is_outdated && !is_polled {
                return None;
            }
            let outcome = self.decide(ticket)?;
            Some(outcome.and_then(|()| self.build_tools.check_buck2_config(ticket.subject.ino)))
        });
    }

    /// `None` holds the request.
    fn decide(&self, ticket: &mut Ticket) -> Option<Result<()>> {
        ticket.asked_at = self.changes.load(Ordering::Acquire);
        if let Some(awaited) = ticket.awaits
            && !self.build_tools.has_waited_enough(ticket, awaited)
        {
            return None;
        }
        let Some(cell) = ticket.cell().map(String::as_str) else {
            return self.ask_policy(ticket, self.states.state(), true);
        };
        let (state, config, generation) = self.states.read(|states| {
            let state = states.cells.get(cell).map(|status| status.state);
            (state, states.config.state, states.generation)
        });
        let is_built =
            ticket.has_left_cell || self.table.lock().shown.composition.cells.contains_key(cell);
        match state {
            Some(state) => self.ask_policy(ticket, state, is_built),
            None if is_built => self.ask_policy(ticket, SystemState::Settled, true),
            // It may yet be discovered. The stale answer, if there is one, is that it is not there.
            None if config.is_updating() => {
                let decided = self.ask_policy(ticket, SystemState::Syncing, generation > 0)?;
                Some(decided.and(Err(Errno::NOENT)))
            }
            None => Some(Err(Errno::NOENT)),
        }
    }

    fn ask_policy(
        &self,
        ticket: &mut Ticket,
        state: SystemState,
        is_built: bool,
    ) -> Option<Result<()>> {
        let Subject { pid, operation, .. } = ticket.subject;
        let class = &ticket.class;
        // In every other case the policies that a variable can name all agree.
        let access = if state != SystemState::Settled && !class.is_always_accessible() {
            *ticket
                .access
                .get_or_insert_with(|| caller::access(pid, &self.log))
        } else {
            Access::default()
        };
        let decision = self.policy.check(access, class, state, operation);
        let decision = if is_built {
            decision
        } else {
            without_content(decision, state, self.policy.timeout(access))
        };
        if decision != PolicyDecision::Allow {
            self.log
                .decision(self.policy.name(access), decision, class, state, operation);
        }
        match decision {
            PolicyDecision::Allow | PolicyDecision::AllowStale => Some(Ok(())),
            PolicyDecision::Deny { errno } => Some(Err(reportable(errno))),
            PolicyDecision::Block { timeout } => {
                ticket.timeout = timeout;
                None
            }
        }
    }
}

/// The kernel rejects an answer outside this range, which would leave the caller waiting, and
/// takes `ENOSYS` to mean that the operation need never be asked about again.
fn reportable(errno: i32) -> Errno {
    match errno {
        1..512 if errno != libc::ENOSYS => Errno::from_raw_os_error(errno),
        _ => Errno::IO,
    }
}
