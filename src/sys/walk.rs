//! Walks a directory tree.
//!
//! A directory is opened only after the caller has seen it and has not skipped it. That is why this
//! is not the `walkdir` crate, which opens a directory before it reports it: the directory may be
//! one of our own mounts, and opening that can wait for the very update that is walking.
//!
//! No symbolic link is followed, apart from the root itself. One directory is open at a time and
//! nothing recurses, so depth costs neither descriptors nor stack.

use std::ffi::OsStr;
use std::fs::{self, FileType, Metadata, ReadDir};
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::error::{Context, Error, Result};

/// An iterator over everything below a directory. A directory comes before its contents, and the
/// order is otherwise unspecified.
///
/// What is removed during the walk is left out. After any other error the walk can go on, so
/// `flatten()` gives all that is readable.
pub(crate) struct Walk<'a> {
    /// The bytes to take off the front of a path to make it relative to the root.
    root_length: usize,
    excluded: &'a [PathBuf],
    /// Directories that have been reported and not yet opened, with their depths.
    pending: Vec<(PathBuf, usize)>,
    current: Option<(PathBuf, usize, ReadDir)>,
    last_was_directory: bool,
}

/// A file, directory or link that a [`Walk`] found.
#[derive(Debug)]
pub(crate) struct Entry {
    /// The root, joined with [`Self::relative`].
    pub(crate) path: PathBuf,
    pub(crate) file_type: FileType,
    /// 1 for an entry of the root.
    pub(crate) depth: usize,
    root_length: usize,
}

impl Entry {
    /// The path from the root.
    pub(crate) fn relative(&self) -> &Path {
        let bytes = &self.path.as_os_str().as_bytes()[self.root_length..];
        Path::new(OsStr::from_bytes(bytes))
    }

    /// The metadata of the entry itself, even if it is a link.
    pub(crate) fn metadata(&self) -> Result<Metadata> {
        fs::symlink_metadata(&self.path).context(|| format!("cannot read {}", self.path.display()))
    }
}

impl<'a> Walk<'a> {
    pub(crate) fn new(root: &Path) -> Self {
        Self {
            root_length: root.join("").as_os_str().len(),
            excluded: &[],
            pending: vec![(root.to_owned(), 0)],
            current: None,
            last_was_directory: false,
        }
    }

    /// Leaves out `paths` and all below them, without even asking for their type.
    #[must_use]
    pub(crate) fn excluding(mut self, paths: &'a [PathBuf]) -> Self {
        self.excluded = paths;
        self
    }

    /// Leaves out the contents of the entry that was returned last, if it is a directory.
    pub(crate) fn skip_contents(&mut self) {
        if std::mem::take(&mut self.last_was_directory) {
            self.pending.pop();
        }
    }

    fn next_entry(&mut self) -> Result<Option<Entry>> {
        loop {
            let Some((directory, depth, entries)) = &mut self.current else {
                let Some((directory, depth)) = self.pending.pop() else {
                    return Ok(None);
                };
                match fs::read_dir(&directory) {
                    Ok(entries) => self.current = Some((directory, depth, entries)),
                    Err(cause) if depth > 0 && cause.kind() == ErrorKind::NotFound => {}
                    Err(cause) => return Err(cannot_list(&directory, cause)),
                }
                continue;
            };
            let entry = match entries.next() {
                Some(Ok(entry)) => entry,
                Some(Err(cause)) => {
                    let error = cannot_list(directory, cause);
                    self.current = None;
                    return Err(error);
                }
                None => {
                    self.current = None;
                    continue;
                }
            };
            let path = entry.path();
            if self.excluded.contains(&path) {
                continue;
            }
            let file_type = match entry.file_type() {
                Err(cause) if cause.kind() == ErrorKind::NotFound => continue,
                other => other.map_err(|cause| cannot_list(directory, cause))?,
            };
            return Ok(Some(Entry {
                path,
                file_type,
                depth: *depth + 1,
                root_length: self.root_length,
            }));
        }
    }
}

impl Iterator for Walk<'_> {
    type Item = Result<Entry>;

    fn next(&mut self) -> Option<Self::Item> {
        self.last_was_directory = false;
        let next = self.next_entry().transpose()?;
        if let Ok(entry) = &next
            && entry.file_type.is_dir()
        {
            self.pending.push((entry.path.clone(), entry.depth));
            self.last_was_directory = true;
        }
        Some(next)
    }
}

fn cannot_list(directory: &Path, cause: std::io::Error) -> Error {
    Error::io(format_args!("cannot list {}", directory.display()), cause)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn links_and_skipped_excluded_or_removed_directories_are_not_entered() {
        let root = tempfile::tempdir().unwrap();
        for directory in ["a/b", "skipped/x", "excluded/x", "removed/x"] {
            fs::create_dir_all(root.path().join(directory)).unwrap();
        }
        std::os::unix::fs::symlink("a", root.path().join("link")).unwrap();
        let excluded = [root.path().join("excluded")];
        let mut walk = Walk::new(root.path()).excluding(&excluded);
        let mut found = Vec::new();
        while let Some(entry) = walk.next() {
            let entry = entry.unwrap();
            match entry.relative().to_str().unwrap() {
                "skipped" | "link" => walk.skip_contents(),
                "removed" => fs::remove_dir_all(&entry.path).unwrap(),
                _ => {}
            }
            found.push(format!("{} {}", entry.relative().display(), entry.depth));
        }
        found.sort();
        assert_eq!(found, ["a 1", "a/b 2", "link 1", "removed 1", "skipped 1"]);
    }

    #[test]
    fn a_missing_root_is_an_error() {
        let parent = tempfile::tempdir().unwrap();
        let first = Walk::new(&parent.path().join("absent")).next().unwrap();
        assert_eq!(first.unwrap_err().io_kind(), Some(ErrorKind::NotFound));
    }
}
