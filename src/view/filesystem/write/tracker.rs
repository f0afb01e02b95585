//! The bookkeeping that follows each change made through the view.

use std::sync::Arc;

use rustix::io::Result;

use crate::view::backend::SaveHook;
use crate::view::filesystem::attr::Ino;
use crate::view::filesystem::direct_changes::{ExpectedEvents, NameChange, Operation};
use crate::view::filesystem::stat::Stat;
use crate::view::filesystem::table::{Handle, Link, SharedTable};

/// Tells the repository's watcher which events are the view's own, and the update loop what was
/// saved.
pub(crate) struct ChangeTracker {
    pub(crate) table: SharedTable,
    pub(crate) expected: Arc<ExpectedEvents>,
    pub(crate) saved: SaveHook,
}

impl ChangeTracker {
    /// Runs a change to the content or the attributes of a file, and gives the new attributes.
    pub(super) fn change_file<T>(
        &self,
        ino: Ino,
        handle: &Handle,
        change: impl FnOnce() -> Result<T>,
    ) -> Result<(T, Stat)> {
        let operation = self.expected.begin();
        let changed = self.tracking_version(ino, handle, change);
        let mut table = self.table.lock();
        table.note_cache_fill(ino);
        let links = table.get(ino)?.links.clone();
        for link in links.iter().filter(|link| table.is_watched(link.parent)) {
            operation.expect_modification(link, ino);
        }
        drop(table);
        drop(operation);
        for link in &links {
            self.report_save(link);
        }
        changed
    }

    /// Runs an operation that the kernel knows about, and notes the version that it leaves. After
    /// a direct change the version stays wrong, so that the change is still noticed.
    pub(super) fn tracking_version<T>(
        &self,
        ino: Ino,
        handle: &Handle,
        operation: impl FnOnce() -> Result<T>,
    ) -> Result<(T, Stat)> {
        let before = Stat::of(handle)?;
        let result = operation();
        let after = Stat::of(handle)?;
        let mut table = self.table.lock();
        if table.version(ino) == Some(before.version()) {
            table.set_version(ino, after.version());
        }
        Ok((result?, after))
    }

    /// Ends an operation that has made these changes to names.
    pub(super) fn finish(&self, operation: Operation<'_>, changes: &[(&Link, NameChange)]) {
        let table = self.table.lock();
        for (link, change) in changes {
            if table.is_watched(link.parent) {
                operation.expect(link, *change);
            }
        }
        drop(table);
        drop(operation);
        for (link, _) in changes {
            self.report_save(link);
        }
    }

    fn report_save(&self, link: &Link) {
        let directory = self.table.lock().repo_path(link.parent);
        if let Some(directory) = directory {
            (self.saved)(&directory.join(&*link.name));
        }
    }
}
