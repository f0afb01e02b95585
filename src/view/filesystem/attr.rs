//! The attributes of a file, and the answers that carry them.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::Path;
use std::time::SystemTime;

use rustix::fs::FileType;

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
    pub(crate) fn synthetic(ino: Ino, kind: FileType, modified: SystemTime) -> Self {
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

    /// A symbolic link that is not on any disk.
    pub(super) fn link(ino: Ino, target: &Path) -> Self {
        Self {
            size: target.as_os_str().len() as u64,
            ..Self::synthetic(ino, FileType::Symlink, SystemTime::UNIX_EPOCH)
        }
    }

    /// Whether it is so small that the round trip would be most of the cost of reading it.
    pub(super) fn is_small_file(&self) -> bool {
        self.kind == FileType::RegularFile && (1..=128 << 10).contains(&self.size)
    }

    pub(crate) fn indexed(ino: Ino, entry: Entry<'_>) -> Self {
        let kind = match entry.kind() {
            Kind::Directory => FileType::Directory,
            Kind::Symlink => FileType::Symlink,
            Kind::File | Kind::Executable => FileType::RegularFile,
        };
        let mut attr = Self::synthetic(ino, kind, entry.modified().into());
        attr.size = entry.size();
        attr.blocks = entry.size().div_ceil(512);
        if entry.kind() == Kind::Executable {
            attr.mode = 0o555;
        }
        attr
    }
}

/// A file, and which parts of the answer the kernel may keep until it is told otherwise.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Found {
    pub(crate) attr: Attr,
    pub(crate) keep_name: bool,
    pub(crate) keep_attr: bool,
}

impl Found {
    pub(super) fn new(attr: Attr, keep: bool) -> Self {
        Self {
            attr,
            keep_name: keep,
            keep_attr: keep,
        }
    }
}

/// The answer to a lookup. A found file is counted, and must be forgotten once for each time.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Lookup {
    Found(Found),
    Absent { keep: bool },
}

/// For values that are compared within one run of the daemon.
pub(super) fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}
