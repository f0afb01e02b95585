//! The list of files that goes into an archive.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::error::{Error, Result};
use crate::nix::fileset::FileType;

/// A path from the root, and its type.
pub(super) type Entry = (PathBuf, FileType);

/// Entries below a root, sorted by component. A directory that holds one need not be listed.
#[derive(Debug)]
pub(crate) struct Listing {
    root: PathBuf,
    entries: Vec<Entry>,
}

impl Listing {
    pub(crate) fn new(root: &Path) -> Self {
        Self {
            root: root.to_owned(),
            entries: Vec::new(),
        }
    }

    /// Adds the next entry, by its absolute path, which must start with the root.
    pub(crate) fn push(&mut self, path: &Path, kind: FileType) -> Result<()> {
        if kind == FileType::Unknown {
            return Err(Error::failure(format!(
                "{} is a socket, FIFO or device, which cannot be added to the store",
                path.display()
            ))
            .hint("take it out of the set, with `difference` or with a filter on `type`"));
        }
        let rest = &path.as_os_str().as_bytes()[self.root.as_os_str().len()..];
        let relative = rest.strip_prefix(b"/").unwrap_or(rest);
        if !relative.is_empty() {
            self.entries
                .push((OsStr::from_bytes(relative).into(), kind));
        }
        Ok(())
    }

    pub(super) fn root(&self) -> &Path {
        &self.root
    }

    pub(crate) fn entries(&self) -> &[Entry] {
        &self.entries
    }

    /// Whether an entry is at or below the absolute `path`.
    pub(crate) fn covers(&self, path: &Path) -> bool {
        let Ok(path) = path.strip_prefix(&self.root) else {
            return self.root.starts_with(path);
        };
        let before = self.entries.partition_point(|(entry, _)| entry < path);
        let next = self.entries.get(before);
        next.is_some_and(|(entry, _)| entry.starts_with(path))
    }
}

/// An entry's directory, which is empty at the top, and its name.
pub(super) fn split(path: &Path) -> (&[u8], &[u8]) {
    let bytes = path.as_os_str().as_bytes();
    match bytes.iter().rposition(|&byte| byte == b'/') {
        Some(slash) => (&bytes[..slash], &bytes[slash + 1..]),
        None => (&[], bytes),
    }
}
