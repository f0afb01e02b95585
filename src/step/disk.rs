//! Reads a directory tree on disk: the repository, or a step's stage.
//!
//! Paths are relative to the tree's root, and no final symbolic link is followed.

use std::cell::Cell;
use std::ffi::OsString;
use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use rustix::fs::{FileType, Mode, OFlags};
use rustix::io;

use super::content::{Content, FileState, Files, HexDigest, PathKey};
use crate::cell::tree::digest_file;
use crate::error::{Context, Result};
use crate::sys::fingerprint::is_recent;
use crate::view::filesystem::{Attr, Stat};

/// Opening a file costs about as much as hashing this many bytes.
const COST_OF_OPENING: u64 = 4096;

pub(super) struct Disk {
    pub(super) root: PathBuf,
    pub(super) directory: OwnedFd,
}

/// The bytes that had to be read because no stat hash vouched for them.
#[derive(Default)]
pub(super) struct HashedBytes(pub(super) Cell<u64>);

impl Disk {
    pub(super) fn new(root: &Path) -> Result<Self> {
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let directory = rustix::fs::open(root, flags, Mode::empty())
            .context(|| format!("cannot open {}", root.display()))?;
        let root = root.to_owned();
        Ok(Self { root, directory })
    }

    /// The attributes of `path`, with the inode number that it has on disk.
    pub(super) fn stat(&self, path: &Path) -> io::Result<Attr> {
        Stat::at(&self.directory, path).map(|stat| stat.attr(stat.inode()))
    }

    pub(super) fn stat_hash(&self, path: &Path) -> Option<u64> {
        self.stat(path).ok().map(|attr| stat_hash(&attr))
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
    pub(super) fn content_without_reading(&self, path: &Path, attr: &Attr) -> Content {
        match attr.kind {
            FileType::Directory => Content::Directory,
            FileType::Symlink => match self.read_link(path) {
                Ok(target) => Content::Link(PathKey::new(target)),
                Err(_) => Content::Unread,
            },
            _ => Content::Unread,
        }
    }

    /// The content of `path`, if it exists. It is not read if `known` has its stat hash.
    pub(super) fn state_of(
        &self,
        path: &Path,
        known: &Files,
        hashed: &HashedBytes,
    ) -> Option<FileState> {
        let attr = self.stat(path).ok()?;
        let stat_hash = stat_hash(&attr);
        let known = known.get(path.as_os_str());
        if let Some(known) = known.filter(|state| state.stat_hash == stat_hash && !state.racy) {
            return Some(known.clone());
        }
        let mut state = FileState {
            content: self.content_without_reading(path, &attr),
            stat_hash,
            racy: attr.kind != FileType::Directory && is_recent(attr.changed),
        };
        if attr.kind == FileType::RegularFile {
            let bytes = attr.size + COST_OF_OPENING;
            hashed.0.set(hashed.0.get().saturating_add(bytes));
            let file = self.open(path, OFlags::RDONLY, 0).map_err(Into::into);
            match file.and_then(digest_file).map(HexDigest) {
                Ok(hash) if attr.mode & 0o100 == 0 => state.content = Content::File(hash),
                Ok(hash) => state.content = Content::Executable(hash),
                Err(_) => state.racy = true,
            }
        }
        Some(state)
    }

    /// The content of each of `roots` and of all below it.
    pub(super) fn trees(&self, roots: Vec<PathBuf>, known: &Files, hashed: &HashedBytes) -> Files {
        let mut pending = roots;
        let mut files = Files::new();
        while let Some(path) = pending.pop() {
            let Some(state) = self.state_of(&path, known, hashed) else {
                continue;
            };
            if state.content == Content::Directory {
                pending.extend(self.list(&path).iter().map(|(name, _)| path.join(name)));
            }
            files.insert(PathKey::new(path), state);
        }
        files
    }
}

/// A file's fingerprint, as the one number that a record stores. It changes when a file is written
/// or replaced, and when a directory is replaced.
pub(super) fn stat_hash(attr: &Attr) -> u64 {
    let mut hasher = DefaultHasher::new();
    (attr.ino, attr.kind.as_raw_mode()).hash(&mut hasher);
    if attr.kind != FileType::Directory {
        (attr.size, attr.mode, attr.modified, attr.changed).hash(&mut hasher);
    }
    hasher.finish()
}
