//! The changes that the loop has yet to take up, and the one lock under which states are set.
//!
//! Saves are noted here from the threads that answer the kernel. The loop publishes under the same
//! lock, so a cell that was saved again cannot be shown Settled, or switched, in between.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::Instant;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::event::{Event, Events};
use super::target::{Cause, Changes, Target};
use crate::config::CellName;
use crate::policy::SystemState;
use crate::view::state::{StateMachine, States, Status};

pub(super) struct PendingChanges {
    queue: Mutex<Queue>,
    pub(super) states: StateMachine,
    pub(super) events: Events,
    /// Notified when there is something new for the loop.
    pub(super) wake: Notify,
}

#[derive(Default)]
struct Queue {
    changes: Changes,
    /// When the first and the last of `changes` came.
    span: Option<(Instant, Instant)>,
    /// While this is above zero, `changes` close no gate and are not handed out.
    holds: usize,
}

impl PendingChanges {
    pub(super) fn new(states: StateMachine) -> Self {
        Self {
            queue: Mutex::default(),
            states,
            events: Events::new(),
            wake: Notify::new(),
        }
    }

    /// Notes a change. Unless the mount is held, the gates are shut when this returns.
    pub(super) fn mark(&self, targets: impl IntoIterator<Item = Target>, cause: &Cause) {
        let mut queue = self.queue.lock();
        let known = queue.changes.len();
        // A request for a scan is no save, so it does not make a burst longer.
        let mut is_save = false;
        for target in targets {
            is_save |= target != Target::Scan;
            let noted = queue.changes.entry(target).or_insert_with(|| cause.clone());
            noted.forced |= cause.forced;
        }
        if queue.changes.is_empty() {
            return;
        }
        let now = Instant::now();
        let (first, last) = queue.span.unwrap_or((now, now));
        queue.span = Some((first, if is_save { now } else { last }));
        if queue.changes.len() > known {
            self.show(&queue, |_| {});
            self.wake.notify_one();
        }
    }

    /// When the first and the last of the changes that may be taken came.
    pub(super) fn span(&self) -> Option<(Instant, Instant)> {
        let queue = self.queue.lock();
        queue.span.filter(|_| queue.holds == 0)
    }

    /// Hands the changes over. Their cells stay Syncing until the next [`PendingChanges::publish`].
    pub(super) fn take(&self) -> Changes {
        let mut queue = self.queue.lock();
        if queue.holds > 0 {
            return Changes::new();
        }
        queue.span = None;
        std::mem::take(&mut queue.changes)
    }

    pub(super) fn changed(&self) -> BTreeSet<Target> {
        self.queue.lock().changes.keys().cloned().collect()
    }

    /// The files whose change was the first for some target.
    pub(super) fn changed_files(&self) -> BTreeSet<PathBuf> {
        let queue = self.queue.lock();
        queue
            .changes
            .values()
            .filter_map(|cause| cause.path.clone())
            .collect()
    }

    /// The states, if no change is waiting to be dealt with.
    pub(super) fn at_rest(&self) -> Option<States> {
        let queue = self.queue.lock();
        let can_wait = |target: &Target| queue.holds > 0 && *target == Target::Scan;
        queue
            .changes
            .keys()
            .all(can_wait)
            .then(|| self.states.read(States::clone))
    }

    /// Sets the states, except that what has changed again is never shown as Settled.
    pub(super) fn publish(&self, set: impl FnOnce(&mut States)) {
        self.show(&self.queue.lock(), set);
    }

    /// Makes `cells` Transitioning, unless one of them has changed again.
    pub(super) fn begin_switch(&self, cells: &[CellName]) -> bool {
        let queue = self.queue.lock();
        let outdated = |cell: &CellName| queue.changes.contains_key(&Target::Cell(cell.clone()));
        if cells.iter().any(outdated) {
            return false;
        }
        self.show(&queue, |states| {
            for cell in cells {
                states.cells.entry(cell.clone()).or_default().transition();
            }
        });
        true
    }

    /// Takes a hold, unless a change has already shut a gate.
    pub(super) fn try_hold(&self) -> bool {
        let mut queue = self.queue.lock();
        let free = queue.holds > 0 || queue.changes.is_empty();
        queue.holds += usize::from(free);
        free
    }

    pub(super) fn release(&self) {
        let mut queue = self.queue.lock();
        queue.holds -= 1;
        self.show(&queue, |_| {});
        self.wake.notify_one();
    }

    pub(super) fn is_held(&self) -> bool {
        self.queue.lock().holds > 0
    }

    /// The changes that a hold is keeping back.
    pub(super) fn pending(&self) -> Changes {
        let queue = self.queue.lock();
        let mut pending = queue.changes.clone();
        pending.retain(|target, _| queue.holds > 0 && *target != Target::Scan);
        pending
    }

    fn show(&self, queue: &Queue, set: impl FnOnce(&mut States)) {
        let before = self.states.read(States::clone);
        let mut after = before.clone();
        set(&mut after);
        for (target, cause) in queue.changes.iter().filter(|_| queue.holds == 0) {
            let status = match target {
                Target::Config | Target::Steps => Some(&mut after.config),
                Target::Cell(cell) => after.cells.get_mut(cell),
                _ => None,
            };
            // Syncing may let readers through to the old content. Those who are waiting for a build
            // or a switch must go on waiting.
            if let Some(status) = status
                && !matches!(
                    status.state,
                    SystemState::Building | SystemState::Transitioning
                )
            {
                status.sync(&cause.reason);
            }
        }
        after.layout_pending |= queue.holds == 0 && queue.changes.contains_key(&Target::Layout);
        if after == before {
            return;
        }
        self.states.update(|states| states.clone_from(&after));
        for (cell, status) in &after.cells {
            self.announce(Some(cell), before.cells.get(cell), status);
        }
        self.announce(None, Some(&before.config), &after.config);
    }

    fn announce(&self, cell: Option<&CellName>, old: Option<&Status>, new: &Status) {
        if old.is_none_or(|old| (old.state, &old.error) != (new.state, &new.error)) {
            self.events.send(Event::State {
                cell: cell.cloned(),
                state: new.state,
                reason: new.reason.clone(),
                error: new.error.clone(),
            });
        }
    }
}
