//! Learns from inotify which paths of a local tree have changed.
//!
//! The kernel queues an event before the call that causes it returns. So once the queue is read,
//! every earlier change is known, with no waiting and no thread. This is apart from the watcher
//! that starts updates, which says only that a cell may have changed.

use std::collections::{BTreeMap, HashMap};
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use crate::sys::inotify::{Inotify, ReadFlags, WatchFlags, WatchId};

/// The filesystems on which every change passes through this kernel: ext4, XFS, Btrfs, tmpfs,
/// overlayfs, ZFS, F2FS and bcachefs.
const LOCAL_FILESYSTEMS: [u32; 8] = [
    0xef53,
    0x5846_5342,
    0x9123_683e,
    0x0102_1994,
    0x794c_7630,
    0x2fc1_2fc1,
    0xf2f5_2010,
    0xca45_1a4e,
];

/// The paths to look at again, as a tree of names.
#[derive(Debug, Default)]
pub(super) struct Dirty {
    /// Whether this entry and all below it must be looked at. If not, only `below` must.
    pub(super) is_whole: bool,
    pub(super) below: BTreeMap<OsString, Dirty>,
}

impl Dirty {
    pub(super) fn mark(&mut self, path: &Path) {
        let mut node = self;
        for name in path {
            node = node.below.entry(name.to_owned()).or_default();
        }
        node.is_whole = true;
    }
}

pub(super) struct ChangeLog {
    inotify: Inotify,
    /// Each watched directory's path from the root. That of one which has moved is corrected when
    /// its new place is scanned, and until then only causes a needless look at the old place.
    paths: HashMap<WatchId, PathBuf>,
    /// Whether every directory could be watched.
    pub(super) is_complete: bool,
    /// Whether a directory may have come or gone since this was last cleared.
    pub(super) directories_changed: bool,
}

impl ChangeLog {
    /// `None` if the user has no inotify instance left.
    pub(super) fn new() -> Option<Self> {
        Some(Self {
            inotify: Inotify::new().ok()?,
            paths: HashMap::new(),
            is_complete: true,
            directories_changed: false,
        })
    }

    /// Watches the directory `real`, whose path from the root is `path`. Call it before listing.
    pub(super) fn watch(&mut self, real: &Path, path: &Path) {
        let events = WatchFlags::ATTRIB
            | WatchFlags::CLOSE_WRITE
            | WatchFlags::CREATE
            | WatchFlags::DELETE
            | WatchFlags::MODIFY
            | WatchFlags::MOVE
            | WatchFlags::DONT_FOLLOW
            | WatchFlags::ONLYDIR;
        let is_local =
            |found: rustix::fs::StatFs| LOCAL_FILESYSTEMS.contains(&(found.f_type as u32));
        match self.inotify.add_watch(real, events) {
            Ok(watch) if rustix::fs::statfs(real).is_ok_and(is_local) => {
                self.paths.insert(watch, path.to_owned());
            }
            // It has just gone, and its parent has an event for that.
            Err(rustix::io::Errno::NOENT | rustix::io::Errno::NOTDIR) => {}
            _ => self.is_complete = false,
        }
    }

    /// Marks every path that has changed since the last call, apart from those that `skips`.
    pub(super) fn read_into(&mut self, dirty: &mut Dirty, skips: impl Fn(&Path) -> bool) {
        for event in self.inotify.read_events() {
            if event
                .flags
                .intersects(ReadFlags::QUEUE_OVERFLOW | ReadFlags::UNMOUNT)
            {
                dirty.is_whole = true;
            } else if event.flags.contains(ReadFlags::IGNORED) {
                // The directory is gone. Only the root has no parent to report that.
                dirty.is_whole |= self.paths.remove(&event.watch) == Some(PathBuf::new());
            } else if let (Some(directory), Some(name)) = (self.paths.get(&event.watch), event.name)
            {
                let path = directory.join(name);
                if !skips(&path) {
                    self.directories_changed |= event.flags.contains(ReadFlags::ISDIR);
                    dirty.mark(&path);
                }
            }
        }
    }
}
