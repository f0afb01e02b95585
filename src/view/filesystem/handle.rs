//! Descriptors for real files.
//!
//! Everything is opened one name at a time from a descriptor of its directory, and never through
//! a symbolic link, so nothing that is done to the repository can lead the daemon out of it.

use std::ffi::OsStr;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::path::PathBuf;
use std::sync::Arc;

use rustix::fs::{Mode, OFlags};
use rustix::io::{Errno, Result};

use super::table::{Area, Body, Node, TOP};
use super::{Ino, Stat, View};

/// How often a file is searched for while renames keep moving it.
const ATTEMPTS: usize = 3;

/// An open file, directory or link.
pub(super) struct Handle {
    fd: OwnedFd,
    pub(super) access: Access,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Access {
    Path,
    Read,
    ReadWrite,
}

impl AsFd for Handle {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}

impl Handle {
    pub(super) fn new(fd: OwnedFd, access: Access) -> Arc<Self> {
        Arc::new(Self { fd, access })
    }

    pub(super) fn at(directory: impl AsFd, name: &OsStr) -> Result<Arc<Self>> {
        let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let fd = rustix::fs::openat(directory, name, flags, Mode::empty())?;
        Ok(Self::new(fd, Access::Path))
    }

    /// Leads to this very file, even if it is a link or has no name left.
    pub(super) fn path(&self) -> PathBuf {
        format!("/proc/self/fd/{}", self.fd.as_raw_fd()).into()
    }

    /// Opens the file for I/O.
    ///
    /// The kernel checked the mode when the caller opened it, and the mode may have changed since.
    /// So if it now shuts out its owner, it is widened for the moment.
    pub(super) fn reopen(&self, flags: OFlags) -> Result<OwnedFd> {
        let path = self.path();
        let open = || rustix::fs::open(&path, flags | OFlags::CLOEXEC, Mode::empty());
        match open() {
            Err(Errno::ACCESS) => {
                static WIDENING: parking_lot::Mutex<()> = parking_lot::Mutex::new(());
                let _alone = WIDENING.lock();
                let mode = Mode::from_raw_mode(rustix::fs::fstat(self)?.st_mode);
                rustix::fs::chmod(&path, mode | Mode::RUSR | Mode::WUSR).or(Err(Errno::ACCESS))?;
                let opened = open();
                rustix::fs::chmod(&path, mode).and(opened)
            }
            opened => opened,
        }
    }
}

impl Area {
    /// The same file is one node in `root/.turnkey/edits` and another in its cell.
    pub(super) fn identity(&self, stat: &Stat) -> u64 {
        match self {
            Self::Cell(_) => !stat.identity(),
            _ => stat.identity(),
        }
    }
}

impl View {
    /// A descriptor for a real node, or for what the edit layer has of an indexed directory.
    /// `ESTALE` means that the file was taken away beside the view.
    pub(super) fn handle(&self, ino: Ino) -> Result<Arc<Handle>> {
        for _ in 0..ATTEMPTS {
            // Climb to the nearest directory that is open, then come down again.
            let mut below = Vec::new();
            let mut table = self.table.lock();
            let mut at = ino;
            let held = loop {
                if let Some(handle) = table.handles.get(at) {
                    break Some(handle);
                }
                let node = table.get(at)?;
                if !matches!(node.body, Body::Real { .. }) {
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
                        self.table.lock().doubt(at, &link);
                        Err(Errno::STALE)
                    }
                    Err(error) => Err(error),
                });
            }
            if !matches!(handle, Err(Errno::STALE | Errno::NOENT)) {
                return handle;
            }
        }
        Err(Errno::STALE)
    }

    /// A descriptor that can read a real file.
    pub(super) fn reader(&self, ino: Ino) -> Result<Arc<Handle>> {
        let handle = self.handle(ino)?;
        if handle.access >= Access::Read {
            return Ok(handle);
        }
        let reader = Handle::new(handle.reopen(OFlags::RDONLY)?, Access::Read);
        self.table.lock().handles.replace(ino, &reader);
        Ok(reader)
    }

    /// A program that the daemon holds open for writing cannot be run. `mode` is the file's new one.
    pub(super) fn let_run(&self, ino: Ino, mode: u32) -> Result<()> {
        let held = self.table.lock().handles.get(ino);
        if let Some(held) =
            held.filter(|held| held.access == Access::ReadWrite && mode & 0o111 != 0)
        {
            let reader = Handle::new(held.reopen(OFlags::RDONLY)?, Access::Read);
            self.table.lock().handles.replace(ino, &reader);
        }
        Ok(())
    }

    /// Holds on to a real file for as long as it is open, whatever happens to its name.
    pub(crate) fn open(&self, ino: Ino) -> Result<()> {
        let handle = self.is_real(ino).then(|| self.handle(ino)).transpose()?;
        self.table.lock().handles.open(ino, handle);
        Ok(())
    }

    pub(crate) fn release(&self, ino: Ino) {
        let mut table = self.table.lock();
        // What stands at the top has no real directory that it could be opened from again.
        let below_top = |node: &Node| node.links.iter().any(|link| link.parent != TOP);
        let named = table.get(ino).is_ok_and(below_top);
        table.handles.release(ino, named);
    }
}
