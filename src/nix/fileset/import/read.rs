//! Reads the files of a listing on several threads, and hands them over in order.
//!
//! Each file's status is compared before and after it is read, so a file that changes meanwhile is
//! reported as [`ReadError::Changed`] and never archived half old and half new.

use std::ffi::OsStr;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::thread;

use rustix::fs::{self, AtFlags, Mode, OFlags, Stat};
use rustix::io::Errno;

use super::listing::{self, Entry, Listing};
use crate::error::{Context, Error};
use crate::nix::fileset::{FileType, disk};
use crate::sys::fingerprint::Fingerprint;

const MAX_THREADS: usize = 4;
/// Entries that a thread takes at a time. Each thread has at most three batches in memory.
const BATCH: usize = 128;

/// The filesystems whose change times come from this machine's clock and cannot be set: ext2 to
/// ext4, XFS, Btrfs, tmpfs, overlayfs, ZFS, F2FS and bcachefs.
const RELIABLE_CTIME_FILESYSTEMS: [u32; 8] = [
    0xef53,
    0x5846_5342,
    0x9123_683e,
    0x0102_1994,
    0x794c_7630,
    0x2fc1_2fc1,
    0xf2f5_2010,
    0xca45_1a4e,
];

#[derive(Debug)]
pub(super) enum ReadError {
    /// This file changed while it was read. Another attempt may succeed.
    Changed(PathBuf),
    Error(Error),
}

impl From<Error> for ReadError {
    fn from(error: Error) -> Self {
        Self::Error(error)
    }
}

/// What the inode says about a file.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Status {
    pub(super) fingerprint: Fingerprint,
    pub(super) mode: u32,
    /// Whether every write is sure to change the ctime.
    pub(super) ctime_is_reliable: bool,
}

/// Opens entries by name in their directory, which it keeps open from one to the next.
pub(super) struct Reader<'a> {
    root: &'a Path,
    directory: Option<(&'a [u8], OwnedFd)>,
    ctime_is_reliable: bool,
}

impl<'a> Reader<'a> {
    pub(super) fn new(listing: &'a Listing) -> Self {
        Self {
            root: listing.root(),
            directory: None,
            ctime_is_reliable: false,
        }
    }

    pub(super) fn status(&mut self, entry: &'a Entry) -> Result<Status, ReadError> {
        let stat = self.at(entry, |dir, name| {
            fs::statat(dir, name, AtFlags::SYMLINK_NOFOLLOW)
        })?;
        self.checked(entry, Ok(stat))
    }

    pub(super) fn target(&mut self, entry: &'a Entry) -> Result<Vec<u8>, ReadError> {
        let target = self.at(entry, |dir, name| fs::readlinkat(dir, name, Vec::new()))?;
        Ok(target.into_bytes())
    }

    pub(super) fn open(&mut self, entry: &'a Entry) -> Result<(OwnedFd, Status), ReadError> {
        // The file may have become a FIFO or a link since it was listed.
        let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NOFOLLOW | OFlags::NONBLOCK;
        let file = self.at(entry, |dir, name| {
            fs::openat(dir, name, flags, Mode::empty())
        })?;
        let status = self.checked(entry, fs::fstat(&file))?;
        Ok((file, status))
    }

    /// Fills `buffer` from a file that has that much left, unless it has changed.
    pub(super) fn fill(
        &self,
        entry: &Entry,
        file: &OwnedFd,
        mut buffer: &mut [u8],
    ) -> Result<(), ReadError> {
        while !buffer.is_empty() {
            match rustix::io::retry_on_intr(|| rustix::io::read(file, &mut *buffer)) {
                Ok(0) => return Err(self.changed(entry)),
                Ok(count) => buffer = &mut buffer[count..],
                Err(cause) => return Err(self.error(entry, cause)),
            }
        }
        Ok(())
    }

    /// Checks that nothing was written to the file since it was opened.
    pub(super) fn close(&self, entry: &Entry, file: OwnedFd, was: Status) -> Result<(), ReadError> {
        if self.checked(entry, fs::fstat(file))? == was {
            Ok(())
        } else {
            Err(self.changed(entry))
        }
    }

    /// Calls `call` with the directory of `entry` and its name there.
    fn at<T>(
        &mut self,
        entry: &'a Entry,
        call: impl FnOnce(BorrowedFd<'_>, &[u8]) -> Result<T, Errno>,
    ) -> Result<T, ReadError> {
        let (parent, name) = listing::split(&entry.0);
        let directory = match self.directory.take() {
            Some((open, directory)) if open == parent => directory,
            _ => {
                let path = self.root.join(OsStr::from_bytes(parent));
                let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
                let directory = fs::open(path, flags, Mode::empty());
                let directory = directory.map_err(|cause| self.error(entry, cause))?;
                self.ctime_is_reliable = fs::fstatfs(&directory)
                    .is_ok_and(|found| RELIABLE_CTIME_FILESYSTEMS.contains(&(found.f_type as u32)));
                directory
            }
        };
        let result = call(directory.as_fd(), name);
        self.directory = Some((parent, directory));
        result.map_err(|cause| self.error(entry, cause))
    }

    /// The status of an entry that still has the type that it was listed with.
    fn checked(&self, entry: &Entry, stat: Result<Stat, Errno>) -> Result<Status, ReadError> {
        let stat = stat.map_err(|cause| self.error(entry, cause))?;
        match (entry.1, fs::FileType::from_raw_mode(stat.st_mode)) {
            (FileType::Regular, fs::FileType::RegularFile)
            | (FileType::Symlink, fs::FileType::Symlink)
            | (FileType::Directory, fs::FileType::Directory) => Ok(Status {
                fingerprint: Fingerprint::of_stat(&stat),
                mode: stat.st_mode,
                ctime_is_reliable: self.ctime_is_reliable,
            }),
            _ => Err(self.changed(entry)),
        }
    }

    fn changed(&self, entry: &Entry) -> ReadError {
        ReadError::Changed(self.root.join(&entry.0))
    }

    fn error(&self, entry: &Entry, cause: Errno) -> ReadError {
        match cause {
            // It is gone, or has become something else.
            Errno::NOENT | Errno::NOTDIR | Errno::LOOP | Errno::NXIO => self.changed(entry),
            Errno::INVAL if entry.1 == FileType::Symlink => self.changed(entry),
            _ => disk::unreadable(&self.root.join(&entry.0), io::Error::from(cause)).into(),
        }
    }
}

/// Calls `fetch` for each entry on some thread, and `take` with each result in order on this one.
pub(super) fn in_order<'a, T: Send>(
    listing: &'a Listing,
    fetch: impl Fn(&mut Reader<'a>, &'a Entry) -> Result<T, ReadError> + Sync,
    mut take: impl FnMut(&'a Entry, T) -> Result<(), ReadError>,
) -> Result<(), ReadError> {
    let batches = listing.entries().chunks(BATCH);
    let cores = thread::available_parallelism().map_or(1, usize::from);
    let threads = cores.min(MAX_THREADS).min(batches.len());
    thread::scope(|scope| {
        let mut queues = Vec::new();
        for first in 0..threads {
            let (sender, queue) = mpsc::sync_channel(2);
            let (own, fetch) = (batches.clone().skip(first).step_by(threads), &fetch);
            let work = move || {
                let mut reader = Reader::new(listing);
                for batch in own {
                    let results = batch.iter().map(|entry| fetch(&mut reader, entry));
                    if sender.send(results.collect::<Result<Vec<_>, _>>()).is_err() {
                        break;
                    }
                }
            };
            let spawned = thread::Builder::new().spawn_scoped(scope, work);
            spawned.context(|| "cannot start a thread")?;
            queues.push(queue);
        }
        for (batch, queue) in batches.zip(queues.iter().cycle()) {
            // A queue ends early only by a panic, which the scope passes on.
            let Ok(results) = queue.recv() else { break };
            for (entry, result) in batch.iter().zip(results?) {
                take(entry, result)?;
            }
        }
        Ok(())
    })
}
