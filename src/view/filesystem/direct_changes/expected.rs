//! The view's own operations, whose events must not be taken for direct changes.
//!
//! inotify does not say who caused an event. So each operation notes what it will have caused, and
//! none runs while the queue is read: the notes and the events then match exactly.

use std::collections::HashMap;
use std::mem;

use parking_lot::{Mutex, RwLock, RwLockReadGuard, RwLockWriteGuard};

use super::event::NameChange;
use crate::view::filesystem::attr::Ino;
use crate::view::filesystem::table::Link;

#[derive(Default)]
pub(crate) struct ExpectedEvents {
    operations: RwLock<()>,
    notes: Mutex<Notes>,
}

#[derive(Default)]
pub(super) struct Notes {
    name_changes: HashMap<(Link, NameChange), usize>,
    /// The files that were modified, and whether nobody else has, once that has been checked.
    modified: HashMap<Link, (Ino, Option<bool>)>,
    /// Where a file went before a direct change to it was dealt with.
    pub(super) to_check: Vec<Link>,
    /// Cached names that have moved to where none may be cached.
    pub(super) to_expire: Vec<Link>,
}

/// Held from before an operation touches the disk until it has made its notes.
pub(crate) struct Operation<'a> {
    notes: &'a Mutex<Notes>,
    _running: RwLockReadGuard<'a, ()>,
}

impl ExpectedEvents {
    pub(crate) fn begin(&self) -> Operation<'_> {
        Operation {
            notes: &self.notes,
            _running: self.operations.read(),
        }
    }

    /// The notes since the last call. No operation runs while the guard is held.
    pub(super) fn take(&self) -> (Notes, RwLockWriteGuard<'_, ()>) {
        let pause = self.operations.write();
        (mem::take(&mut self.notes.lock()), pause)
    }
}

impl Operation<'_> {
    pub(crate) fn expect(&self, link: &Link, change: NameChange) {
        *self
            .notes
            .lock()
            .name_changes
            .entry((link.clone(), change))
            .or_default() += 1;
    }

    pub(crate) fn expect_modification(&self, link: &Link, ino: Ino) {
        self.notes.lock().modified.insert(link.clone(), (ino, None));
    }

    pub(crate) fn ask_for_check(&self, link: &Link) {
        self.notes.lock().to_check.push(link.clone());
    }

    pub(crate) fn ask_to_expire(&self, link: &Link) {
        self.notes.lock().to_expire.push(link.clone());
    }
}

impl Notes {
    /// Whether the view made this change to a name. Each note accounts for one event.
    pub(super) fn take_name_change(&mut self, link: &Link, change: NameChange) -> bool {
        match self.name_changes.get_mut(&(link.clone(), change)) {
            Some(count @ 1..) => {
                *count -= 1;
                true
            }
            _ => false,
        }
    }

    /// Whether the view modified the file at this name, and `only_by_view` finds that to be all.
    pub(super) fn is_own_modification(
        &mut self,
        link: &Link,
        only_by_view: impl FnOnce(Ino) -> bool,
    ) -> bool {
        let note = self.modified.get_mut(link);
        note.is_some_and(|(ino, verdict)| *verdict.get_or_insert_with(|| only_by_view(*ino)))
    }
}
