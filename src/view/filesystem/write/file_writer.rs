//! Changes to a file's content and attributes.

use std::ffi::OsStr;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use rustix::fs::{AtFlags, CWD, FallocateFlags, Gid, Mode, OFlags, Timestamps, Uid, XattrFlags};
use rustix::io::{Errno, Result};

use super::caller::Caller;
use super::overlay::Overlay;
use super::tracker::ChangeTracker;
use crate::view::filesystem::attr::{Found, Ino};
use crate::view::filesystem::disk::DiskFiles;
use crate::view::filesystem::kernel_cache::KernelCache;
use crate::view::filesystem::read::Namespace;
use crate::view::filesystem::stat::Stat;
use crate::view::filesystem::table::{Access, Handle, SharedTable};

pub(crate) struct Write {
    /// `None` appends, even to a file that has grown by a direct change.
    pub(crate) offset: Option<u64>,
    /// The writer may not leave the file set-user-ID or set-group-ID.
    pub(crate) drop_privileges: bool,
}

#[derive(Default)]
pub(crate) struct AttrChange {
    pub(crate) mode: Option<u32>,
    pub(crate) uid: Option<u32>,
    pub(crate) gid: Option<u32>,
    pub(crate) size: Option<u64>,
    pub(crate) times: Option<Timestamps>,
    pub(crate) drop_privileges: bool,
}

pub(crate) struct FileWriter {
    pub(crate) table: SharedTable,
    pub(crate) kernel: Arc<KernelCache>,
    pub(crate) disk: Arc<DiskFiles>,
    pub(crate) namespace: Arc<Namespace>,
    pub(crate) overlay: Arc<Overlay>,
    pub(crate) tracker: Arc<ChangeTracker>,
}

impl FileWriter {
    /// Changes a file, copying it into the edit layer if need be.
    fn change<T>(&self, ino: Ino, change: impl FnOnce(&Handle) -> Result<T>) -> Result<(T, Stat)> {
        let handle = self.overlay.writable(ino)?;
        self.tracker.change_file(ino, &handle, || change(&handle))
    }

    pub(crate) fn write(&self, ino: Ino, write: &Write, data: &[u8]) -> Result<usize> {
        let written = self.change(ino, |handle| {
            if write.drop_privileges {
                drop_privileges(handle)?;
            }
            with_writer(handle, |file| {
                if let Some(offset) = write.offset {
                    rustix::io::pwrite(file, data, offset)
                } else {
                    let data = [std::io::IoSlice::new(data)];
                    rustix::io::pwritev2(file, &data, 0, rustix::io::ReadWriteFlags::APPEND)
                }
            })
        });
        if write.drop_privileges {
            self.kernel.drop_attributes(ino);
        }
        Ok(written?.0)
    }

    pub(crate) fn allocate(
        &self,
        ino: Ino,
        mode: FallocateFlags,
        offset: u64,
        length: u64,
    ) -> Result<()> {
        let allocate = |file: BorrowedFd<'_>| rustix::fs::fallocate(file, mode, offset, length);
        self.change(ino, |handle| with_writer(handle, allocate))?;
        Ok(())
    }

    pub(crate) fn set_attr(&self, ino: Ino, change: &AttrChange) -> Result<Found> {
        let ((), stat) = self.change(ino, |handle| {
            if change.uid.is_some() || change.gid.is_some() {
                let (uid, gid) = (change.uid.map(Uid::from_raw), change.gid.map(Gid::from_raw));
                rustix::fs::chownat(handle, c"", uid, gid, AtFlags::EMPTY_PATH)?;
            }
            if let Some(mode) = change.mode {
                rustix::fs::chmod(handle.path(), Mode::from_raw_mode(mode))?;
                self.disk
                    .descriptors
                    .close_writer_if_executable(ino, mode)?;
            }
            if let Some(size) = change.size {
                with_writer(handle, |file| rustix::fs::ftruncate(file, size))?;
            }
            if change.drop_privileges {
                drop_privileges(handle)?;
            }
            match &change.times {
                Some(times) => rustix::fs::utimensat(CWD, handle.path(), times, AtFlags::empty()),
                None => Ok(()),
            }
        })?;
        if self.table.lock().is_on_disk(ino) {
            return Ok(self.disk.found(ino, &stat));
        }
        Ok(Found::new(self.namespace.getattr(ino)?.attr, false))
    }

    /// Sets an extended attribute or, with no value, removes it.
    pub(crate) fn set_xattr(
        &self,
        caller: Caller,
        ino: Ino,
        name: &OsStr,
        value: Option<(&[u8], XattrFlags)>,
    ) -> Result<()> {
        // Older kernels leave it to the filesystem to say who may set an access list.
        let is_access_list = name.as_bytes().starts_with(b"system.");
        if is_access_list && ![0, self.namespace.getattr(ino)?.attr.uid].contains(&caller.uid) {
            return Err(Errno::PERM);
        }
        self.change(ino, |handle| match value {
            Some((value, flags)) => rustix::fs::setxattr(handle.path(), name, value, flags),
            None => rustix::fs::removexattr(handle.path(), name),
        })?;
        if is_access_list {
            self.kernel.drop_attributes(ino);
        }
        Ok(())
    }

    /// Makes a file or a directory durable.
    pub(crate) fn sync(&self, ino: Ino, data_only: bool) -> Result<()> {
        let descriptors = &self.disk.descriptors;
        let is_on_disk = self.table.lock().is_on_disk(ino);
        let file = if is_on_disk {
            descriptors.reader(ino)?
        } else if let Ok(upper) = descriptors.upper_directory(ino, false) {
            Handle::new(upper.reopen(OFlags::RDONLY)?, Access::Read)
        } else {
            return Ok(());
        };
        if data_only {
            rustix::fs::fdatasync(file)
        } else {
            rustix::fs::fsync(file)
        }
    }
}

/// Opens the file for this one operation. A descriptor that stayed open would make running the
/// file in the repository fail with `ETXTBSY`, and hold back its watchers' close events.
fn with_writer<T>(handle: &Handle, write: impl FnOnce(BorrowedFd<'_>) -> Result<T>) -> Result<T> {
    match handle.access {
        Access::ReadWrite => write(handle.as_fd()),
        _ => write(handle.reopen(OFlags::WRONLY)?.as_fd()),
    }
}

/// The filesystem would not do this for a daemon that runs as root.
fn drop_privileges(handle: &Handle) -> Result<()> {
    let mode = Mode::from_raw_mode(rustix::fs::fstat(handle)?.st_mode);
    let mut lesser = mode - Mode::SUID;
    if mode.contains(Mode::XGRP) {
        lesser -= Mode::SGID;
    }
    if lesser == mode || !rustix::process::geteuid().is_root() {
        return Ok(());
    }
    rustix::fs::chmod(handle.path(), lesser)
}
