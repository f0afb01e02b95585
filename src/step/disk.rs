//! Looks at a directory tree on disk: the repository, or a step's staged outputs.

use std::cell::Cell;
use std::ffi::OsString;
use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash as _, Hasher};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use rustix::fs::{FileType, Mode, OFlags};
use rustix::io;

use super::content::{Content, Files, Hash, Key, Seen};
use crate::cell::tree::digest_file;
use crate::error::{Context, Result};
use crate::sys::signature::is_recent;
use crate::view::filesystem::{Attr, Stat};

/// Opening a file costs about as much as hashing this many bytes.
const COST_OF_OPENING: u64 = 4096;

pub(super) struct Disk {
    pub(super) root: PathBuf,
    pub(super) directory: OwnedFd,
}

/// The bytes that had to be hashed for want of a signature.
#[derive(Default)]
pub(super) struct Cost(pub(super) Cell<u64>);

impl Disk {
    pub(super) fn new(root: &Path) -> Result<Self> {
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let directory = rustix::fs::open(root, flags, Mode::empty())
            .context(|| format!("cannot open {}", root.display()))?;
        let root = root.to_owned();
        Ok(Self { root, directory })
    }

    /// Its `ino` is the one on disk.
    pub(super) fn stat(&self, path: &Path) -> io::Result<Attr> {
        Stat::at(&self.directory, path).map(|stat| stat.attr(stat.inode()))
    }

    pub(super) fn open(&self, path: &Path, flags: OFlags, mode: u32) -> io::Result<File> {
        // What was a file a moment ago may be a FIFO by now.
        let flags = flags | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        rustix::fs::openat(&self.directory, path, flags, Mode::from_raw_mode(mode)).map(File::from)
    }

    pub(super) fn read_link(&self, path: &Path) -> io::Result<PathBuf> {
        let target = rustix::fs::readlinkat(&self.directory, path, Vec::new())?;
        Ok(OsString::from_vec(target.into_bytes()).into())
    }

    /// A directory that cannot be read has no entries.
    pub(super) fn list(&self, path: &Path) -> Vec<(OsString, FileType)> {
        let describe = |entry: fs::DirEntry| {
            let kind = match entry.file_type().ok()? {
                kind if kind.is_dir() => FileType::Directory,
                kind if kind.is_symlink() => FileType::Symlink,
                kind if kind.is_file() => FileType::RegularFile,
                _ => self.stat(&path.join(entry.file_name())).ok()?.kind,
            };
            Some((entry.file_name(), kind))
        };
        let entries = fs::read_dir(self.root.join(path)).into_iter().flatten();
        entries.flatten().filter_map(describe).collect()
    }

    /// What can be told of `path` without opening it.
    pub(super) fn outline(&self, path: &Path, attr: &Attr) -> Content {
        match attr.kind {
            FileType::Directory => Content::Directory,
            FileType::Symlink => match self.read_link(path) {
                Ok(target) => Content::Link(Key::new(target)),
                Err(_) => Content::Unread,
            },
            _ => Content::Unread,
        }
    }

    /// The content of `path`, if it exists. It is not read if `known` has its signature.
    pub(super) fn look(&self, path: &Path, known: &Files, cost: &Cost) -> Option<Seen> {
        let attr = self.stat(path).ok()?;
        let signature = signature(&attr);
        let known = known.get(path.as_os_str());
        if let Some(known) = known.filter(|seen| seen.signature == signature && !seen.racy) {
            return Some(known.clone());
        }
        let mut seen = Seen {
            content: self.outline(path, &attr),
            signature,
            racy: attr.kind != FileType::Directory && is_recent(attr.changed),
        };
        if attr.kind == FileType::RegularFile {
            let bytes = attr.size + COST_OF_OPENING;
            cost.0.set(cost.0.get().saturating_add(bytes));
            let file = self.open(path, OFlags::RDONLY, 0).map_err(Into::into);
            match file.and_then(digest_file).map(Hash) {
                Ok(hash) if attr.mode & 0o100 == 0 => seen.content = Content::File(hash),
                Ok(hash) => seen.content = Content::Executable(hash),
                Err(_) => seen.racy = true,
            }
        }
        Some(seen)
    }

    /// The content of each of `roots` and of all below it.
    pub(super) fn trees(&self, roots: Vec<PathBuf>, known: &Files, cost: &Cost) -> Files {
        let (mut open, mut files) = (roots, Files::new());
        while let Some(path) = open.pop() {
            let Some(seen) = self.look(&path, known, cost) else {
                continue;
            };
            if seen.content == Content::Directory {
                open.extend(self.list(&path).iter().map(|(name, _)| path.join(name)));
            }
            files.insert(Key::new(path), seen);
        }
        files
    }
}

/// Changes when a file is written or replaced, and when a directory is replaced.
pub(super) fn signature(attr: &Attr) -> u64 {
    let mut hasher = DefaultHasher::new();
    (attr.ino, attr.kind.as_raw_mode()).hash(&mut hasher);
    if attr.kind != FileType::Directory {
        (attr.size, attr.mode, attr.modified, attr.changed).hash(&mut hasher);
    }
    hasher.finish()
}
