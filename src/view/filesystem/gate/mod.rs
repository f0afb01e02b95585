//! The gate: where the policy meets a request.
//!
//! A cached read never reaches the daemon. But the kernel checks a directory's mode before it
//! searches it, and asks for the mode if it has none. So the gate shuts by dropping the attributes
//! of a cell's directories, and the policy decides the requests for them that follow. Names,
//! listings and pages stay cached, and no lock is held by a caller that waits.

mod log;
mod process;
mod warden;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};
use rustc_hash::FxHashSet;
use rustix::io::Errno;

use super::table::{Area, Body};
use super::{Cache, Ino, View};
use crate::config::CellName;
use crate::policy::{Access, FileClass, MountPolicy, OperationType, PolicyDecision, SystemState};
use crate::view::backend::Composition;
use crate::view::state::StateMachine;
use log::Log;
use warden::Warden;

/// An operation, the node that it is on (for a name, its directory), and who asks.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Subject {
    pub(crate) pid: u32,
    pub(crate) ino: Ino,
    pub(crate) operation: OperationType,
}

pub(crate) enum Admission {
    Pass,
    Refuse(Errno),
    /// Hand the ticket to [`View::park`].
    Hold(Ticket),
}

/// A request that the policy is asked about.
pub(crate) struct Ticket {
    subject: Subject,
    class: FileClass,
    /// The node has left its cell, and is served even if the cell is gone.
    retired: bool,
    /// What the caller's environment says, once that has been read.
    access: Option<Access>,
    since: Instant,
    timeout: Duration,
    /// The number of state changes when the policy was last asked.
    asked: u64,
}

pub(super) struct Gate {
    states: StateMachine,
    policy: Arc<MountPolicy>,
    changes: AtomicU64,
    built: RwLock<BTreeSet<CellName>>,
    /// The directories whose attributes the kernel may be keeping.
    open: Mutex<BTreeMap<CellName, FxHashSet<Ino>>>,
    warden: Warden,
    log: Log,
}

impl Gate {
    pub(super) fn new(states: StateMachine, policy: Arc<MountPolicy>, first: &Composition) -> Self {
        let gate = Self {
            states,
            policy,
            changes: AtomicU64::new(0),
            built: RwLock::default(),
            open: Mutex::default(),
            warden: Warden::default(),
            log: Log::default(),
        };
        gate.set_built(first);
        gate
    }

    pub(super) fn set_built(&self, shown: &Composition) {
        *self.built.write() = shown.cells.keys().cloned().collect();
    }

    fn is_settled(&self, cell: &CellName) -> bool {
        self.states.cell_state(cell.as_str()) == Some(SystemState::Settled)
    }

    /// Whether the kernel may keep the attributes of this directory of `cell`.
    pub(super) fn leave_open(&self, cell: &CellName, ino: Ino) -> bool {
        let mut open = self.open.lock();
        let settled = self.is_settled(cell);
        if settled {
            open.entry(cell.clone()).or_default().insert(ino);
        }
        settled
    }

    /// Shuts the gate on each cell that is not Settled, and has waiting callers considered again.
    pub(super) fn follow_states(&self, drop_attributes: impl Fn(Ino)) {
        self.open.lock().retain(|cell, directories| {
            let settled = self.is_settled(cell);
            if !settled {
                directories.iter().copied().for_each(&drop_attributes);
            }
            settled
        });
        if self.states.state() == SystemState::Settled {
            self.log.clear();
        }
        self.changes.fetch_add(1, Ordering::AcqRel);
        self.warden.wake();
    }

    /// `None` holds the request.
    fn decide(&self, ticket: &mut Ticket) -> Option<Result<(), Errno>> {
        ticket.asked = self.changes.load(Ordering::Acquire);
        let (FileClass::CellContent { cell } | FileClass::EditLayer { cell }) = &ticket.class
        else {
            return self.ask(ticket, self.states.state(), true);
        };
        let (state, config, generation) = self.states.read(|states| {
            let state = states.cells.get(cell.as_str()).map(|status| status.state);
            (state, states.config.state, states.generation)
        });
        let built = ticket.retired || self.built.read().contains(cell.as_str());
        match state {
            Some(state) => self.ask(ticket, state, built),
            None if built => self.ask(ticket, SystemState::Settled, true),
            // It may yet be discovered. The stale answer, if there is one, is that it is not there.
            None if config.is_updating() => {
                let decided = self.ask(ticket, SystemState::Syncing, generation > 0)?;
                Some(decided.and(Err(Errno::NOENT)))
            }
            None => Some(Err(Errno::NOENT)),
        }
    }

    fn ask(
        &self,
        ticket: &mut Ticket,
        state: SystemState,
        built: bool,
    ) -> Option<Result<(), Errno>> {
        let Subject { pid, operation, .. } = ticket.subject;
        let class = &ticket.class;
        // In every other case the policies that a variable can name all agree.
        let access = match state != SystemState::Settled && !class.is_always_accessible() {
            true => *ticket
                .access
                .get_or_insert_with(|| process::access(pid, &self.log)),
            false => Access::default(),
        };
        let decision = match self.policy.check(access, class, state, operation) {
            PolicyDecision::Allow | PolicyDecision::AllowStale if !built => {
                match state.is_updating() {
                    true => PolicyDecision::block_with_timeout(self.policy.timeout(access)),
                    false => PolicyDecision::Deny { errno: libc::EIO },
                }
            }
            decision => decision,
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

impl View {
    pub(crate) fn admit(&self, subject: Subject) -> Admission {
        let everything = self.cache == Cache::None;
        if !everything && subject.operation != OperationType::Getattr {
            return Admission::Pass;
        }
        let table = self.table.lock();
        let Ok(node) = table.get(subject.ino) else {
            return Admission::Pass;
        };
        let class = match (&*node.area, &node.body) {
            (Area::Cell(cell), Body::Indexed) if node.directory.is_some() => {
                FileClass::CellContent {
                    cell: cell.to_string(),
                }
            }
            _ if !everything => return Admission::Pass,
            (Area::Cell(cell), Body::Real { .. }) => FileClass::EditLayer {
                cell: cell.to_string(),
            },
            (Area::Cell(cell), _) => FileClass::CellContent {
                cell: cell.to_string(),
            },
            (Area::Source, _) => FileClass::SourcePassthrough,
            (Area::Generated, _) => FileClass::VirtualGenerated,
            (Area::Virtual, _) => FileClass::VirtualDirectory,
        };
        let editing = table.layer(&node.area).is_some();
        let mut ticket = Ticket {
            subject,
            class: match (class, subject.operation) {
                (
                    FileClass::CellContent { cell },
                    OperationType::Write | OperationType::Create | OperationType::Unlink,
                ) if editing => FileClass::EditLayer { cell },
                (class, _) => class,
            },
            retired: !matches!(node.body, Body::Indexed),
            access: None,
            since: Instant::now(),
            timeout: Duration::ZERO,
            asked: 0,
        };
        drop(table);
        match self.gate.decide(&mut ticket) {
            Some(Ok(())) => Admission::Pass,
            Some(Err(error)) => Admission::Refuse(error),
            None => Admission::Hold(ticket),
        }
    }

    /// Calls `resume` once the request may go on or has failed. No thread waits meanwhile.
    pub(crate) fn park(self: &Arc<Self>, ticket: Ticket, resume: warden::Resume) {
        use OperationType::{Open, Opendir, Readlink};
        let Subject { ino, operation, .. } = ticket.subject;
        if ticket.retired || !matches!(operation, Open | Opendir | Readlink) {
            return self.gate.warden.park(ticket, resume);
        }
        // The update that the caller waited for may replace its file. `ESTALE` then makes the
        // kernel follow the path again.
        let view = Arc::clone(self);
        let still_there = move |()| match view.table.lock().get(ino)?.body {
            Body::Retired(_) => Err(Errno::STALE),
            _ => Ok(()),
        };
        let resume = move |outcome: Result<(), Errno>| resume(outcome.and_then(still_there));
        self.gate.warden.park(ticket, Box::new(resume));
    }
}
