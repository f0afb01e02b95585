//! A directory on disk, less what the view hides in it.

use std::ffi::{OsStr, OsString};
use std::mem::MaybeUninit;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;

use rustix::fs::{Mode, OFlags, RawDir};
use rustix::io::{Errno, Result};

use crate::config::Patterns;
use crate::view::filesystem::attr::Ino;
use crate::view::filesystem::table::{Area, Handle};

/// An open directory, ready for any number of lookups.
pub(crate) struct DiskDirectory {
    pub(crate) ino: Ino,
    pub(crate) handle: Arc<Handle>,
    pub(crate) area: Arc<Area>,
    /// Whether the kernel may keep its names, its listing and its attributes.
    pub(crate) is_cacheable: bool,
    /// The name of the view's own mount point, if that is in this directory.
    pub(super) mount_point: Option<OsString>,
    /// Its path in the repository, if anything is excluded.
    pub(super) exclude: Option<(PathBuf, Arc<Patterns>)>,
}

impl DiskDirectory {
    pub(crate) fn hides(&self, name: &OsStr) -> bool {
        let is_excluded =
            |(path, exclude): &(PathBuf, Arc<Patterns>)| exclude.contains(&path.join(name));
        self.mount_point.as_deref() == Some(name) || self.exclude.as_ref().is_some_and(is_excluded)
    }

    /// The names on disk, hidden ones included.
    pub(crate) fn names(&self) -> Result<Vec<OsString>> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        // Opening "." would need the permission to search, which listing does not.
        let fd = rustix::fs::open(self.handle.path(), flags, Mode::empty())?;
        let mut buffer = [MaybeUninit::uninit(); 32 << 10];
        let mut entries = RawDir::new(fd, &mut buffer);
        let mut names = Vec::new();
        while let Some(entry) = entries.next() {
            match entry.as_ref().map(|entry| entry.file_name().to_bytes()) {
                Ok(b"." | b"..") => {}
                Ok(name) => names.push(OsStr::from_bytes(name).to_owned()),
                Err(&Errno::NOENT) => break,
                Err(&error) => return Err(error),
            }
        }
        Ok(names)
    }
}
