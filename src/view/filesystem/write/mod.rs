//! Requests that change something. Each goes to disk before it is answered.

mod caller;
mod file;
mod names;
mod overlay;

use std::sync::Arc;

use rustix::io::Result;

pub(crate) use caller::Caller;
pub(crate) use file::{AttrChange, Write};
pub(crate) use names::NewNode;

use super::handle::Handle;
use super::table::Link;
use super::{Ino, Stat, View};

impl View {
    /// Changes the content or attributes of a file, copying it into the edit layer if need be.
    fn change<T>(
        &self,
        ino: Ino,
        change: impl FnOnce(&Arc<Handle>) -> Result<T>,
    ) -> Result<(T, Stat)> {
        let handle = self.writable(ino)?;
        let entry = self.ledger.enter();
        let changed = self.tracking_version(ino, &handle, || change(&handle));
        let table = self.table.lock();
        let links = table.get(ino)?.links.clone();
        for link in links.iter().filter(|link| table.is_watched(link.parent)) {
            entry.touched(link, ino);
        }
        drop((table, entry));
        links.iter().for_each(|link| self.tell_saved(link));
        changed
    }

    /// Runs an operation that the kernel knows about, and notes the version that it leaves. If
    /// the file had been changed beside the view, the version stays wrong, so that this is noticed.
    fn tracking_version<T>(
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

    fn tell_saved(&self, link: &Link) {
        let directory = self.table.lock().repo_path(link.parent);
        if let Some(directory) = directory {
            (self.saved)(&directory.join(&*link.name));
        }
    }
}
