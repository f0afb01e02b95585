//! The changes that the loop has yet to take up, and the one lock under which states are set.
//!
//! Saves are noted here from the threads that answer the kernel. The loop publishes under the same
//! lock, so a cell that was saved again cannot be shown Settled, or switched, in between.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::time::Instant;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::event::{Event, Events};
use crate::config::CellName;
use crate::policy::SystemState;
use crate::view::state::{StateMachine, States, Status};

/// Something that follows files.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Target {
    /// The configuration and the list of cells.
    Config,
    Steps,
    Cell(CellName),
    /// The generated files. This and those below close no gate.
    Layout,
    /// The patches or the snapshot of a cell, beside the cell itself.
    Source(CellName),
    /// What a step reads, beside the steps themselves.
    StepInput,
    /// What there is to watch, or which of it Git tracks.
    Survey,
}

/// Why a target has to be looked at.
#[derive(Debug, Clone)]
pub(super) struct Cause {
    pub(super) reason: String,
    /// Whether to evaluate even if no byte has changed.
    pub(super) forced: bool,
    pub(super) path: Option<PathBuf>,
}

impl Cause {
    pub(super) fn new(reason: impl Into<String>) -> Self {
        Self {
            reason: reason.into(),
            forced: false,
            path: None,
        }
    }
}

pub(super) type Changes = BTreeMap<Target, Cause>;

pub(super) struct Ledger {
    book: Mutex<Book>,
    pub(super) states: StateMachine,
    pub(super) events: Events,
    /// Rung when there is something new for the loop.
    pub(super) bell: Notify,
}

#[derive(Default)]
struct Book {
    changes: Changes,
    /// When the first and the last of `changes` came.
    span: Option<(Instant, Instant)>,
    /// While this is above zero, `changes` close no gate and are not handed out.
    holds: usize,
}

impl Ledger {
    pub(super) fn new(states: StateMachine) -> Self {
        Self {
            book: Mutex::default(),
            states,
            events: Events::new(),
            bell: Notify::new(),
        }
    }

    /// Notes a change. Unless the mount is held, the gates are shut when this returns.
    pub(super) fn mark(&self, targets: impl IntoIterator<Item = Target>, cause: &Cause) {
        let mut book = self.book.lock();
        let (known, mut pressing) = (book.changes.len(), false);
        for target in targets {
            pressing |= target != Target::Survey;
            let noted = book.changes.entry(target).or_insert_with(|| cause.clone());
            noted.forced |= cause.forced;
        }
        if book.changes.is_empty() {
            return;
        }
        let now = Instant::now();
        let (first, last) = book.span.unwrap_or((now, now));
        book.span = Some((first, if pressing { now } else { last }));
        if book.changes.len() > known {
            self.show(&book, |_| {});
            self.bell.notify_one();
        }
    }

    /// When the first and the last of the changes that may be taken came.
    pub(super) fn span(&self) -> Option<(Instant, Instant)> {
        let book = self.book.lock();
        book.span.filter(|_| book.holds == 0)
    }

    /// Hands the changes over. Their cells stay Syncing until the next [`Ledger::publish`].
    pub(super) fn take(&self) -> Changes {
        let mut book = self.book.lock();
        if book.holds > 0 {
            return Changes::new();
        }
        book.span = None;
        std::mem::take(&mut book.changes)
    }

    pub(super) fn changed(&self) -> BTreeSet<Target> {
        self.book.lock().changes.keys().cloned().collect()
    }

    /// The files whose change was the first for some target.
    pub(super) fn changed_files(&self) -> BTreeSet<PathBuf> {
        let book = self.book.lock();
        book.changes
            .values()
            .filter_map(|cause| cause.path.clone())
            .collect()
    }

    /// The states, if no change is waiting to be dealt with.
    pub(super) fn at_rest(&self) -> Option<States> {
        let book = self.book.lock();
        let can_wait = |target: &Target| book.holds > 0 && *target == Target::Survey;
        book.changes
            .keys()
            .all(can_wait)
            .then(|| self.states.read(States::clone))
    }

    /// Sets the states, except that what has changed again is shown as Syncing.
    pub(super) fn publish(&self, set: impl FnOnce(&mut States)) {
        self.show(&self.book.lock(), set);
    }

    /// Makes `cells` Transitioning, unless one of them has changed again.
    pub(super) fn begin_switch(&self, cells: &[CellName]) -> bool {
        let book = self.book.lock();
        let outdated = |cell: &CellName| book.changes.contains_key(&Target::Cell(cell.clone()));
        if cells.iter().any(outdated) {
            return false;
        }
        self.show(&book, |states| {
            for cell in cells {
                states.cells.entry(cell.clone()).or_default().transition();
            }
        });
        true
    }

    /// Takes a hold, unless a change has already shut a gate.
    pub(super) fn try_hold(&self) -> bool {
        let mut book = self.book.lock();
        let free = book.holds > 0 || book.changes.is_empty();
        book.holds += usize::from(free);
        free
    }

    pub(super) fn release(&self) {
        let mut book = self.book.lock();
        book.holds -= 1;
        self.show(&book, |_| {});
        self.bell.notify_one();
    }

    pub(super) fn is_held(&self) -> bool {
        self.book.lock().holds > 0
    }

    /// The changes that a hold is keeping back.
    pub(super) fn pending(&self) -> Changes {
        let book = self.book.lock();
        let mut pending = book.changes.clone();
        pending.retain(|target, _| book.holds > 0 && *target != Target::Survey);
        pending
    }

    fn show(&self, book: &Book, set: impl FnOnce(&mut States)) {
        let before = self.states.read(States::clone);
        let mut after = before.clone();
        set(&mut after);
        for (target, cause) in book.changes.iter().filter(|_| book.holds == 0) {
            let status = match target {
                Target::Config | Target::Steps => Some(&mut after.config),
                Target::Cell(cell) => after.cells.get_mut(cell),
                _ => None,
            };
            // A switch that has begun must end before any reader is let through.
            if let Some(status) = status.filter(|s| s.state != SystemState::Transitioning) {
                status.sync(&cause.reason);
            }
        }
        after.layout_pending |= book.holds == 0 && book.changes.contains_key(&Target::Layout);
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
