//! The part of the gate that acts on generated files, for Buck2 and Bazel.
//!
//! Buck2 reads its list of cells at the start of every command, and a warm daemon may read nothing
//! else. So Buck2 is held at that file while an update is on its way, and the file is made for each
//! of its lookups, from the cells that the policy refuses at that moment. Bazel looks at a generated
//! directory for each cell, which counts as a part of that cell.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use rustix::io::{Errno, Result};

use super::buck2::Buck2Name;
use super::caller;
use super::ticket::{Awaited, Subject, Ticket};
use super::unbuilt::without_content;
use crate::config::CellName;
use crate::policy::{Access, FileClass, MountPolicy, OperationType, PolicyDecision, SystemState};
use crate::view::filesystem::attr::Ino;
use crate::view::filesystem::events::EventQueue;
use crate::view::filesystem::table::{Body, InodeTable, SharedTable};
use crate::view::layout::{CellsConfig, buck2_client, is_buck2};
use crate::view::state::StateMachine;

/// How many changes Buck2's watcher is trusted with between two commands. Each raises up to three
/// inotify events, the kernel queues 16,384 by default, and Buck2 ignores an overflow.
const MAX_WATCHED_CHANGES: u64 = 4000;

pub(crate) struct BuildToolGate {
    states: StateMachine,
    policy: Arc<MountPolicy>,
    table: SharedTable,
    events: Arc<EventQueue>,
    /// Restarts a Buck2 daemon that has outlived a mount, and so has lost its watches.
    mounted: SystemTime,
    epoch: Mutex<Epoch>,
    /// The Buck2 clients that have read the list of cells, and may still be running.
    clients: Mutex<BTreeSet<u32>>,
}

/// Restarts a Buck2 daemon that may lack watches on a cell, have lost events, or have built
/// during a switch.
#[derive(Default)]
struct Epoch {
    /// The cells that Buck2 was last refused.
    refused: BTreeSet<CellName>,
    /// How many events had been queued when Buck2 last read its list of cells.
    queued: u64,
    /// It only grows, because a daemon may have started with other cells than its client saw.
    count: u64,
}

impl BuildToolGate {
    pub(super) fn new(
        states: StateMachine,
        policy: Arc<MountPolicy>,
        table: SharedTable,
        events: Arc<EventQueue>,
    ) -> Self {
        Self {
            states,
            policy,
            table,
            events,
            mounted: SystemTime::now(),
            epoch: Mutex::default(),
            clients: Mutex::default(),
        }
    }

    /// Notes a request that has failed at the gate. Buck2's watcher skips such a directory.
    pub(super) fn note_failure(&self, pid: u32) {
        if is_buck2(pid) {
            self.epoch.lock().count += 1;
        }
    }

    /// Notes that a switch has begun. A build that is running may keep the new content's output
    /// under the old content's digest, and Buck2 would trust that output after a rollback.
    pub(super) fn note_switch(&self) {
        let clients = self.clients.lock().clone();
        if clients.into_iter().any(|pid| buck2_client(pid).is_some()) {
            self.epoch.lock().count += 1;
        }
    }

    fn note_reader(&self, pid: u32) {
        if let Some(client) = buck2_client(pid) {
            let mut clients = self.clients.lock();
            clients.retain(|&pid| is_buck2(pid));
            clients.insert(client);
        }
    }

    /// The name, if `pid` is Buck2 and it means something else to Buck2 than to others.
    pub(crate) fn buck2_name(&self, pid: u32, parent: Ino, name: &OsStr) -> Option<Buck2Name> {
        let found = Buck2Name::at(&self.table.lock(), parent, name);
        found.filter(|_| is_buck2(pid))
    }

    /// Buck2's list of cells, as the mount's policy has it now.
    pub(crate) fn buck2_text(&self, config: &CellsConfig) -> String {
        let mut refused = BTreeSet::new();
        for cell in config.cells() {
            if let PolicyDecision::Deny { .. } = self.decision_for_buck2(cell) {
                refused.insert(cell.clone());
            }
        }
        let epoch = &mut *self.epoch.lock();
        let queued = self.events.queued();
        if epoch.refused != refused || queued - epoch.queued > MAX_WATCHED_CHANGES {
            epoch.refused.clone_from(&refused);
            epoch.count += 1;
        }
        epoch.queued = queued;
        config.live_text(&refused, &format!("{:?} {}", self.mounted, epoch.count))
    }

    /// Fails with `ESTALE` if `ino` is a list of cells that is out of date, so that the kernel
    /// looks it up again.
    pub(super) fn check_buck2_config(&self, ino: Ino) -> Result<()> {
        let table = self.table.lock();
        let Ok(Body::Buck2Config(text)) = table.get(ino).map(|node| &node.body) else {
            return Ok(());
        };
        let text = Arc::clone(text);
        let config = table.shown.composition.guards.buck2.clone();
        drop(table);
        if config.is_some_and(|config| self.buck2_text(&config) == *text) {
            Ok(())
        } else {
            Err(Errno::STALE)
        }
    }

    /// Buck2 reads through a daemon, so the variables of the process that asks do not count.
    fn decision_for_buck2(&self, cell: &CellName) -> PolicyDecision {
        let Some(state) = self.states.cell_state(cell.as_str()) else {
            return PolicyDecision::Allow;
        };
        let is_built = self.table.lock().shown.composition.cells.contains_key(cell);
        let cell = cell.to_string();
        let class = FileClass::CellContent { cell };
        let access = Access::default();
        let decision = self
            .policy
            .check(access, &class, state, OperationType::Open);
        if is_built {
            decision
        } else {
            without_content(decision, state, self.policy.timeout(access))
        }
    }

    /// For how long Buck2 may be held, if the policy blocks one of its cells.
    fn block_for_buck2(&self) -> Option<Duration> {
        let config = self.table.lock().shown.composition.guards.buck2.clone()?;
        config
            .cells()
            .find_map(|cell| match self.decision_for_buck2(cell) {
                PolicyDecision::Block { timeout } => Some(timeout),
                _ => None,
            })
    }

    /// Whether a request for a generated file has nothing left to wait for.
    pub(super) fn has_waited_enough(&self, ticket: &mut Ticket, awaited: Awaited) -> bool {
        ticket.timeout = self.policy.timeout(Access::default());
        // The update loop reads the checkout's links into the mount while it makes the layout.
        if self.states.read(|states| states.layout_pending) && !caller::is_own(ticket.subject.pid) {
            return false;
        }
        if awaited == Awaited::Layout {
            return true;
        }
        let block = self.block_for_buck2();
        if block.is_some() || self.states.state() == SystemState::Transitioning {
            ticket.timeout = block.unwrap_or(ticket.timeout);
            ticket.awaits = Some(Awaited::Updates);
            return false;
        }
        let due = match awaited {
            Awaited::Events(due) => due,
            _ => self.events.queued(),
        };
        ticket.awaits = Some(Awaited::Events(due));
        let has_waited = self.events.raised() >= due;
        if has_waited {
            self.note_reader(ticket.subject.pid);
        }
        has_waited
    }
}

/// The ticket for the attributes of a generated file, which the kernel never keeps.
pub(super) fn generated_ticket(table: &InodeTable, subject: Subject, body: &Body) -> Ticket {
    let directories = &table.shown.composition.guards.directories;
    let path = table.view_path(subject.ino);
    if let Some(cell) = path.and_then(|path| directories.get(&path)) {
        let cell = cell.to_string();
        return Ticket::new(subject, FileClass::CellContent { cell }, false);
    }
    let mut ticket = Ticket::new(subject, FileClass::VirtualGenerated, false);
    ticket.awaits = match body {
        Body::Buck2Config(_) => Some(Awaited::Updates),
        Body::Indexed => Some(Awaited::Layout),
        _ => None,
    };
    ticket
}
