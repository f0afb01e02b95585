//! From a node to a descriptor of its file.

use std::sync::Arc;

use rustix::fs::OFlags;
use rustix::io::{Errno, Result};

use crate::view::filesystem::attr::Ino;
use crate::view::filesystem::stat::Stat;
use crate::view::filesystem::table::{Access, Handle, Node, SharedTable, TOP};

/// How often a file is searched for while renames keep moving it.
const ATTEMPTS: usize = 3;

/// Opens nodes, through the table's cache of descriptors.
#[derive(Clone)]
pub(crate) struct Descriptors {
    pub(crate) table: SharedTable,
}

impl Descriptors {
    /// A descriptor for a node on disk, or for what the edit layer has of an indexed directory.
    /// `ESTALE` means that a direct change has taken the file away.
    pub(crate) fn handle(&self, ino: Ino) -> Result<Arc<Handle>> {
        for _ in 0..ATTEMPTS {
            match self.open_by_name(ino)? {
                Err(Errno::STALE | Errno::NOENT) => {}
                opened => return opened,
            }
        }
        Err(Errno::STALE)
    }

    /// Climbs to the nearest directory that is open, and comes down again. The outer error means
    /// that the table knows no way to the file, and the inner that the way did not lead there.
    fn open_by_name(&self, ino: Ino) -> Result<Result<Arc<Handle>>> {
        let mut below = Vec::new();
        let mut table = self.table.lock();
        let mut at = ino;
        let held = loop {
            if let Some(handle) = table.handles.get(at) {
                break Some(handle);
            }
            let node = table.get(at)?;
            if !node.is_on_disk() {
                break None;
            }
            let link = node.links.last().ok_or(Errno::STALE)?;
            below.push((at, link.clone(), node.identity, Arc::clone(&node.area)));
            at = link.parent;
        };
        drop(table);
        let mut handle = held.map_or_else(|| self.upper_directory(at, false), Ok);
        for (at, link, identity, area) in below.into_iter().rev() {
            handle = handle.and_then(|parent| match Handle::at(parent, &link.name) {
                Ok(found) if area.identity(&Stat::of(&found)?) == identity => {
                    self.table.lock().hold(at, identity, &found);
                    Ok(found)
                }
                Ok(_) | Err(Errno::NOENT | Errno::NOTDIR) => {
                    self.table.lock().demote_link(at, &link);
                    Err(Errno::STALE)
                }
                Err(error) => Err(error),
            });
        }
        Ok(handle)
    }

    /// What the edit layer has, or with `create` now gets, in the place of an indexed directory.
    pub(crate) fn upper_directory(&self, ino: Ino, create: bool) -> Result<Arc<Handle>> {
        let table = self.table.lock();
        let node = table.get(ino)?;
        let Some(layer) = table.shown.layer(&node.area).filter(|_| node.is_indexed()) else {
            return Err(if create { Errno::ROFS } else { Errno::NOENT });
        };
        let layer = Arc::clone(layer);
        let path = table.tree_path(ino)?;
        drop(table);
        Ok(Handle::new(layer.directory(&path, create)?, Access::Path))
    }

    /// A descriptor that can read a file on disk.
    pub(crate) fn reader(&self, ino: Ino) -> Result<Arc<Handle>> {
        let handle = self.handle(ino)?;
        if handle.access >= Access::Read {
            return Ok(handle);
        }
        self.hold_reader(ino, &handle)
    }

    /// A program that the daemon holds open for writing cannot be run, so this closes such a
    /// descriptor if the file's new `mode` makes it executable.
    pub(crate) fn close_writer_if_executable(&self, ino: Ino, mode: u32) -> Result<()> {
        let held = self.table.lock().handles.get(ino);
        if let Some(held) = held
            && held.access == Access::ReadWrite
            && mode & 0o111 != 0
        {
            self.hold_reader(ino, &held)?;
        }
        Ok(())
    }

    fn hold_reader(&self, ino: Ino, handle: &Handle) -> Result<Arc<Handle>> {
        let reader = Handle::new(handle.reopen(OFlags::RDONLY)?, Access::Read);
        self.table.lock().handles.replace(ino, &reader);
        Ok(reader)
    }

    /// Holds on to a file for as long as it is open, whatever happens to its name.
    pub(crate) fn open(&self, ino: Ino) -> Result<()> {
        let is_on_disk = self.table.lock().is_on_disk(ino);
        let handle = is_on_disk.then(|| self.handle(ino)).transpose()?;
        self.table.lock().handles.open(ino, handle);
        Ok(())
    }

    pub(crate) fn release(&self, ino: Ino) {
        let mut table = self.table.lock();
        // What stands at the top has no directory on disk that it could be opened from again.
        let is_below_top = |node: &Node| node.links.iter().any(|link| link.parent != TOP);
        let has_name = table.get(ino).is_ok_and(is_below_top);
        table.handles.release(ino, has_name);
    }
}
