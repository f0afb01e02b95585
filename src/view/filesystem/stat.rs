//! The attributes of a file on disk.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, SystemTime};

use parking_lot::RwLock;
use rustix::fs::{
    AtFlags, FileType, Mode, OFlags, Statx, StatxAttributes, StatxFlags, StatxTimestamp,
};
use rustix::io::Result;

use super::attr::{Attr, Ino, hash};
use crate::sys::fingerprint::is_recent;

/// What a file on disk looked like at one moment.
#[derive(Clone, Copy)]
pub(crate) struct Stat(Statx);

impl Stat {
    /// Does not follow a symbolic link. An empty name means `directory` itself.
    pub(crate) fn at(directory: impl AsFd, name: impl AsRef<OsStr>) -> Result<Self> {
        let (directory, name) = (directory.as_fd(), name.as_ref());
        let flags = AtFlags::SYMLINK_NOFOLLOW | AtFlags::EMPTY_PATH | AtFlags::NO_AUTOMOUNT;
        let wanted = StatxFlags::BASIC_STATS | StatxFlags::BTIME;
        let mut stat = Self(rustix::fs::statx(directory, name, flags, wanted)?);
        // overlayfs gives a file a new birth time when it copies it up from a lower layer.
        if is_overlayfs(stat.device(), directory, name) {
            stat.0.stx_btime.tv_sec = 0;
            stat.0.stx_btime.tv_nsec = 0;
        }
        Ok(stat)
    }

    pub(crate) fn of(file: impl AsFd) -> Result<Self> {
        Self::at(file, "")
    }

    pub(crate) fn kind(&self) -> FileType {
        FileType::from_raw_mode(self.0.stx_mode.into())
    }

    pub(super) fn is_directory(&self) -> bool {
        self.kind() == FileType::Directory
    }

    pub(super) fn device(&self) -> (u32, u32) {
        (self.0.stx_dev_major, self.0.stx_dev_minor)
    }

    pub(crate) fn inode(&self) -> u64 {
        self.0.stx_ino
    }

    pub(super) fn is_mount_point(&self) -> bool {
        self.0.stx_attributes.contains(StatxAttributes::MOUNT_ROOT)
    }

    /// The same for one file all its life. The birth time tells it from a later file that is
    /// given the same inode number.
    pub(super) fn identity(&self) -> u64 {
        let born = (self.0.stx_btime.tv_sec, self.0.stx_btime.tv_nsec);
        hash((self.device(), self.inode(), born, self.kind().as_raw_mode()))
    }

    /// Changes whenever the file does.
    pub(super) fn version(&self) -> u64 {
        let times = [self.0.stx_mtime, self.0.stx_ctime].map(|t| (t.tv_sec, t.tv_nsec));
        hash((times, self.0.stx_size, self.0.stx_mode))
    }

    /// The version, unless the file changed so recently that another change might not move it.
    pub(super) fn stable_version(&self) -> Option<u64> {
        (!is_recent(time(self.0.stx_ctime))).then(|| self.version())
    }

    pub(crate) fn attr(&self, ino: Ino) -> Attr {
        let stat = &self.0;
        Attr {
            ino,
            kind: self.kind(),
            mode: stat.stx_mode & 0o7777,
            size: stat.stx_size,
            blocks: stat.stx_blocks,
            links: stat.stx_nlink,
            uid: stat.stx_uid,
            gid: stat.stx_gid,
            device: rustix::fs::makedev(stat.stx_rdev_major, stat.stx_rdev_minor) as u32,
            accessed: time(stat.stx_atime),
            modified: time(stat.stx_mtime),
            changed: time(stat.stx_ctime),
        }
    }
}

fn time(stamp: StatxTimestamp) -> SystemTime {
    let seconds = Duration::from_secs(stamp.tv_sec.unsigned_abs());
    let whole = if stamp.tv_sec >= 0 {
        SystemTime::UNIX_EPOCH + seconds
    } else {
        SystemTime::UNIX_EPOCH - seconds
    };
    whole + Duration::from_nanos(stamp.tv_nsec.into())
}

/// Whether `device`, which holds the file at `name`, belongs to an overlayfs. The first answer for
/// a device stands, so that no file's identity changes.
fn is_overlayfs(device: (u32, u32), directory: BorrowedFd<'_>, name: &OsStr) -> bool {
    static KNOWN: RwLock<BTreeMap<(u32, u32), bool>> = RwLock::new(BTreeMap::new());
    // Only a filesystem with no block device can be one.
    if device.0 != 0 {
        return false;
    }
    if let Some(&known) = KNOWN.read().get(&device) {
        return known;
    }
    let filesystem = if name.is_empty() {
        rustix::fs::fstatfs(directory)
    } else {
        let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        rustix::fs::openat(directory, name, flags, Mode::empty()).and_then(rustix::fs::fstatfs)
    };
    filesystem.is_ok_and(|filesystem| {
        let found = filesystem.f_type == libc::OVERLAYFS_SUPER_MAGIC as rustix::fs::FsWord;
        *KNOWN.write().entry(device).or_insert(found)
    })
}
