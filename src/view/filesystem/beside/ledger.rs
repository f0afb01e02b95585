//! The view's own operations, whose events must not be taken for changes made beside it.
//!
//! inotify does not say who caused an event. So each operation notes what it will have caused, and
//! none runs while the queue is read: the notes and the events then match exactly.

use std::collections::HashMap;
use std::mem;

use parking_lot::{Mutex, RwLock, RwLockReadGuard, RwLockWriteGuard};

use crate::view::filesystem::Ino;
use crate::view::filesystem::table::Link;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(in crate::view::filesystem) enum Turn {
    Arrived,
    Left,
}

#[derive(Default)]
pub(in crate::view::filesystem) struct Ledger {
    operations: RwLock<()>,
    notes: Mutex<Notes>,
}

#[derive(Default)]
struct Notes {
    turns: HashMap<(Link, Turn), usize>,
    /// The files that were changed, and whether nobody else has, once that has been checked.
    touched: HashMap<Link, (Ino, Option<bool>)>,
    /// Where a file went before its change beside the view was dealt with.
    outdated: Vec<Link>,
}

/// Held from before an operation touches the disk until it has made its notes.
pub(in crate::view::filesystem) struct Entry<'a> {
    notes: &'a Mutex<Notes>,
    _running: RwLockReadGuard<'a, ()>,
}

/// The notes since the last time. No operation runs while this is held.
pub(super) struct Closed<'a> {
    notes: Notes,
    _alone: RwLockWriteGuard<'a, ()>,
}

impl Ledger {
    pub(in crate::view::filesystem) fn enter(&self) -> Entry<'_> {
        Entry {
            notes: &self.notes,
            _running: self.operations.read(),
        }
    }

    pub(super) fn close(&self) -> Closed<'_> {
        let _alone = self.operations.write();
        Closed {
            notes: mem::take(&mut self.notes.lock()),
            _alone,
        }
    }
}

impl Entry<'_> {
    pub(in crate::view::filesystem) fn expect(&self, link: &Link, turn: Turn) {
        *self
            .notes
            .lock()
            .turns
            .entry((link.clone(), turn))
            .or_default() += 1;
    }

    pub(in crate::view::filesystem) fn outdated(&self, link: &Link) {
        self.notes.lock().outdated.push(link.clone());
    }

    pub(in crate::view::filesystem) fn touched(&self, link: &Link, ino: Ino) {
        self.notes.lock().touched.insert(link.clone(), (ino, None));
    }
}

impl Closed<'_> {
    pub(super) fn take_outdated(&mut self) -> Vec<Link> {
        mem::take(&mut self.notes.outdated)
    }

    pub(super) fn take_turn(&mut self, link: &Link, turn: Turn) -> bool {
        let count = self.notes.turns.get_mut(&(link.clone(), turn));
        count
            .filter(|count| **count > 0)
            .map(|count| *count -= 1)
            .is_some()
    }

    /// Whether the view changed the file at this name, and `only_by_view` finds that to be all.
    pub(super) fn touched(&mut self, link: &Link, only_by_view: impl FnOnce(Ino) -> bool) -> bool {
        let note = self.notes.touched.get_mut(link);
        note.is_some_and(|(ino, verdict)| *verdict.get_or_insert_with(|| only_by_view(*ino)))
    }
}
