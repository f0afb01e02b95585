//! File content, link targets, extended attributes and free space.

use std::ffi::OsStr;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::buffer::spare_capacity;
use rustix::fs::{Mode, OFlags, StatVfs};
use rustix::io::{Errno, Result};

use super::readahead::{Readahead, read_at};
use crate::cell::tree::Tree;
use crate::view::filesystem::attr::Ino;
use crate::view::filesystem::disk::Descriptors;
use crate::view::filesystem::table::{Body, SharedTable};

/// The most that the kernel allows for a value, and for the list of names.
const XATTR_MAX: usize = 64 << 10;

pub(crate) struct Content {
    repo: PathBuf,
    table: SharedTable,
    descriptors: Descriptors,
    readahead: Arc<Readahead>,
    is_closed: AtomicBool,
}

/// Where the content of a node lies.
enum Location {
    Disk,
    Tree(Arc<Tree>, PathBuf),
    Link(Vec<u8>),
    Text(Arc<str>),
}

impl Content {
    pub(crate) fn new(repo: PathBuf, descriptors: Descriptors, readahead: Arc<Readahead>) -> Self {
        Self {
            repo,
            table: descriptors.table.clone(),
            descriptors,
            readahead,
            is_closed: AtomicBool::new(false),
        }
    }

    pub(crate) fn read(&self, ino: Ino, offset: u64, size: usize) -> Result<Vec<u8>> {
        self.readahead.note_read(ino);
        match self.locate(ino)? {
            Location::Disk if self.is_closed.load(Ordering::SeqCst) => Err(Errno::NOTCONN),
            Location::Disk => read_at(self.descriptors.reader(ino)?, offset, size),
            Location::Tree(tree, path) => read_at(open_stored(&tree, &path)?, offset, size),
            Location::Link(_) => Err(Errno::INVAL),
            Location::Text(text) => {
                let rest = text.bytes().skip(offset.try_into().unwrap_or(usize::MAX));
                Ok(rest.take(size).collect())
            }
        }
    }

    /// From now on no page of a writable file is served, so that none can be changed through a
    /// mapping and then lost with the daemon.
    pub(crate) fn close(&self) {
        self.is_closed.store(true, Ordering::SeqCst);
    }

    pub(crate) fn read_link(&self, ino: Ino) -> Result<Vec<u8>> {
        match self.locate(ino)? {
            Location::Disk => {
                let link = self.descriptors.handle(ino)?;
                Ok(rustix::fs::readlinkat(link, c"", Vec::new())?.into_bytes())
            }
            Location::Tree(tree, path) => {
                let target = tree.find(&path).and_then(|entry| entry.link_target());
                Ok(target.ok_or(Errno::INVAL)?.as_os_str().as_bytes().to_vec())
            }
            Location::Link(target) => Ok(target),
            Location::Text(_) => Err(Errno::INVAL),
        }
    }

    /// The value of the attribute `name` or, with none, the list of names.
    pub(crate) fn xattr(&self, ino: Ino, name: Option<&OsStr>) -> Result<Vec<u8>> {
        if !self.table.lock().is_on_disk(ino) {
            return name.map_or(Ok(Vec::new()), |_| Err(Errno::NODATA));
        }
        let handle = self.descriptors.handle(ino)?;
        let get = |capacity: usize| {
            let mut value = Vec::with_capacity(capacity);
            match name {
                Some(name) => {
                    rustix::fs::getxattr(handle.path(), name, spare_capacity(&mut value))?
                }
                None => rustix::fs::listxattr(handle.path(), spare_capacity(&mut value))?,
            };
            Ok(value)
        };
        match get(256) {
            Err(Errno::RANGE) => get(XATTR_MAX),
            value => value,
        }
    }

    pub(crate) fn free_space(&self, ino: Ino) -> Result<StatVfs> {
        if self.table.lock().is_on_disk(ino) {
            return rustix::fs::fstatvfs(self.descriptors.handle(ino)?);
        }
        rustix::fs::statvfs(&self.repo)
    }

    fn locate(&self, ino: Ino) -> Result<Location> {
        let mut table = self.table.lock();
        table.note_cache_fill(ino);
        match &table.get(ino)?.body {
            Body::Disk { .. } => Ok(Location::Disk),
            Body::GeneratedLink(target) => {
                Ok(Location::Link(target.as_os_str().as_bytes().to_vec()))
            }
            Body::Buck2Config(text) => Ok(Location::Text(Arc::clone(text))),
            _ => table
                .entry(ino)
                .map(|(tree, path)| Location::Tree(tree, path)),
        }
    }
}

/// Opens the file behind an entry of a tree. The kernel would pad a truncated one with zeros.
fn open_stored(tree: &Tree, path: &Path) -> Result<OwnedFd> {
    let stored = tree.real_path(path).ok_or(Errno::IO)?;
    let size = tree.find(path).ok_or(Errno::IO)?.size();
    let file = rustix::fs::open(&stored, OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty());
    let cause = match file.and_then(|file| Ok((rustix::fs::fstat(&file)?.st_size, file))) {
        Ok((found, file)) if u64::try_from(found) == Ok(size) => return Ok(file),
        Ok((found, _)) => format!("it is damaged: it has {found} bytes instead of {size}"),
        Err(error) => error.to_string(),
    };
    tracing::error!(
        "cannot read {}: {cause}\nhint: `turnkey refresh` makes a damaged cell again",
        stored.display()
    );
    Err(Errno::IO)
}
