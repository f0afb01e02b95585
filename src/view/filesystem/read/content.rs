//! File content, link targets, extended attributes and free space.

use std::ffi::OsStr;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::sync::Arc;

use rustix::buffer::spare_capacity;
use rustix::fs::{Mode, OFlags, StatVfs};
use rustix::io::{Errno, Result};

use crate::cell::tree::Tree;
use crate::view::filesystem::table::Body;
use crate::view::filesystem::{Ino, View};

/// The most that the kernel allows for a value, and for the list of names.
const XATTR_MAX: usize = 64 << 10;

impl View {
    pub(crate) fn read(&self, ino: Ino, offset: u64, size: usize) -> Result<Vec<u8>> {
        self.push_siblings(ino);
        let Some((tree, path)) = self.indexed_entry(ino)? else {
            return read_at(self.reader(ino)?, offset, size);
        };
        let real = tree.real_path(&path).ok_or(Errno::IO)?;
        let file = rustix::fs::open(&real, OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty());
        let file = file.map_err(|error| {
            tracing::error!("cannot read {}: {error}", real.display());
            Errno::IO
        })?;
        read_at(file, offset, size)
    }

    pub(crate) fn read_link(&self, ino: Ino) -> Result<Vec<u8>> {
        let Some((tree, path)) = self.indexed_entry(ino)? else {
            return Ok(rustix::fs::readlinkat(self.handle(ino)?, c"", Vec::new())?.into_bytes());
        };
        let target = tree.find(&path).and_then(|entry| entry.link_target());
        Ok(target
            .ok_or(Errno::INVAL)?
            .as_os_str()
            .to_owned()
            .into_vec())
    }

    /// The value of the attribute `name` or, with none, the list of names.
    pub(crate) fn xattr(&self, ino: Ino, name: Option<&OsStr>) -> Result<Vec<u8>> {
        if !self.is_real(ino) {
            return name.map_or(Ok(Vec::new()), |_| Err(Errno::NODATA));
        }
        let handle = self.handle(ino)?;
        let get = |capacity: usize| {
            let mut value = Vec::with_capacity(capacity);
            match name {
                Some(name) => rustix::fs::getxattr(handle.path(), name, spare_capacity(&mut value)),
                None => rustix::fs::listxattr(handle.path(), spare_capacity(&mut value)),
            }
            .map(|_| value)
        };
        match get(256) {
            Err(Errno::RANGE) => get(XATTR_MAX),
            value => value,
        }
    }

    pub(crate) fn free_space(&self, ino: Ino) -> Result<StatVfs> {
        match self.is_real(ino) {
            true => rustix::fs::fstatvfs(self.handle(ino)?),
            false => rustix::fs::statvfs(&self.repo),
        }
    }

    pub(in crate::view::filesystem) fn is_real(&self, ino: Ino) -> bool {
        self.table.lock().version(ino).is_some()
    }

    fn indexed_entry(&self, ino: Ino) -> Result<Option<(Arc<Tree>, PathBuf)>> {
        let table = self.table.lock();
        match table.get(ino)?.body {
            Body::Real { .. } => Ok(None),
            _ => table.entry(ino).map(Some),
        }
    }
}

/// The kernel takes a short answer for the end of the file, so this gives one only there.
pub(super) fn read_at(file: impl AsFd, offset: u64, size: usize) -> Result<Vec<u8>> {
    let mut data = Vec::with_capacity(size);
    while data.len() < size {
        let at = offset + data.len() as u64;
        if rustix::io::pread(&file, spare_capacity(&mut data), at)? == 0 {
            break;
        }
    }
    data.truncate(size);
    Ok(data)
}
