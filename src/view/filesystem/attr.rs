//! File attributes, and how they are read from disk and from an index.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::fd::AsFd;
use std::time::{Duration, SystemTime};

use rustix::fs::{AtFlags, FileType, Statx, StatxAttributes, StatxFlags, StatxTimestamp};
use rustix::io::Result;
use rustix::path::Arg;

use crate::cell::tree::{Entry, Kind};

pub(crate) type Ino = u64;

/// What `stat` shows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Attr {
    pub(crate) ino: Ino,
    pub(crate) kind: FileType,
    pub(crate) mode: u16,
    pub(crate) size: u64,
    pub(crate) blocks: u64,
    pub(crate) links: u32,
    pub(crate) uid: u32,
    pub(crate) gid: u32,
    pub(crate) device: u32,
    pub(crate) accessed: SystemTime,
    pub(crate) modified: SystemTime,
    pub(crate) changed: SystemTime,
}

impl Attr {
    /// An empty file or directory that is not on any disk.
    ///
    /// It belongs to the daemon's user, and a directory is writable for them, because the kernel
    /// would not otherwise let the daemon repeat a change through the mount to raise its event.
    pub(crate) fn made_up(ino: Ino, kind: FileType, modified: SystemTime) -> Self {
        static OWNER: std::sync::LazyLock<(u32, u32)> = std::sync::LazyLock::new(|| {
            let (uid, gid) = (rustix::process::geteuid(), rustix::process::getegid());
            (uid.as_raw(), gid.as_raw())
        });
        Self {
            ino,
            kind,
            mode: match kind {
                FileType::Directory => 0o755,
                FileType::Symlink => 0o777,
                _ => 0o444,
            },
            size: 0,
            blocks: 0,
            // For a directory, 1 tells `find` that subdirectories are not counted.
            links: 1,
            uid: OWNER.0,
            gid: OWNER.1,
            device: 0,
            accessed: modified,
            modified,
            changed: modified,
        }
    }

    pub(crate) fn indexed(ino: Ino, entry: Entry<'_>) -> Self {
        let kind = match entry.kind() {
            Kind::Directory => FileType::Directory,
            Kind::Symlink => FileType::Symlink,
            Kind::File | Kind::Executable => FileType::RegularFile,
        };
        let mut attr = Self::made_up(ino, kind, entry.modified().into());
        attr.size = entry.size();
        attr.blocks = entry.size().div_ceil(512);
        if entry.kind() == Kind::Executable {
            attr.mode = 0o555;
        }
        attr
    }
}

/// What a file on disk looked like at one moment.
#[derive(Clone, Copy)]
pub(crate) struct Stat(Statx);

impl Stat {
    /// Does not follow a symbolic link. An empty name means `directory` itself.
    pub(crate) fn at(directory: impl AsFd, name: impl Arg) -> Result<Self> {
        let flags = AtFlags::SYMLINK_NOFOLLOW | AtFlags::EMPTY_PATH | AtFlags::NO_AUTOMOUNT;
        let wanted = StatxFlags::BASIC_STATS | StatxFlags::BTIME;
        rustix::fs::statx(directory, name, flags, wanted).map(Self)
    }

    pub(crate) fn of(file: impl AsFd) -> Result<Self> {
        Self::at(file, c"")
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
    let whole = match stamp.tv_sec {
        0.. => SystemTime::UNIX_EPOCH + seconds,
        _ => SystemTime::UNIX_EPOCH - seconds,
    };
    whole + Duration::from_nanos(stamp.tv_nsec.into())
}

/// For values that are compared within one run of the daemon.
pub(super) fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}
