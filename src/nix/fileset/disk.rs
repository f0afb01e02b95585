//! The filesystem as a file set sees it.
//!
//! Turnkey's own mounts count as empty directories, and are never touched: their content is not source,
//! and reading one could wait for the very update that is evaluating the set.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use super::FileType;
use crate::error::{Context, Error, Result};

/// Reads directories, and takes the given mount points for empty ones without touching them.
#[derive(Debug, Clone, Default)]
pub(super) struct Disk {
    mounts: Vec<PathBuf>,
}

/// A path that exists. It is absolute, and no directory on the way to it is a symbolic link.
#[derive(Debug, Clone)]
pub(super) struct Found {
    pub(super) path: PathBuf,
    pub(super) kind: FileType,
}

/// What was read to make a set, as opposed to listing it. A change to any of it calls for a new
/// evaluation.
#[derive(Debug, Clone, Default)]
pub(super) struct Consulted {
    /// Paths of which only the type mattered, or that there was none.
    pub(super) types: BTreeMap<PathBuf, Option<FileType>>,
    /// Files whose content mattered.
    pub(super) contents: BTreeSet<PathBuf>,
}

impl Disk {
    pub(super) fn skipping(mounts: Vec<PathBuf>) -> Self {
        Self { mounts }
    }

    /// Whether `path` is, or lies in, a skipped mount.
    pub(super) fn skips(&self, path: &Path) -> bool {
        self.mounts.iter().any(|mount| path.starts_with(mount))
    }

    /// The type of what is at `path`, if anything is.
    pub(super) fn kind(&self, path: &Path) -> Result<Option<FileType>> {
        if self.skips(path) {
            let is_mount_point = self.mounts.iter().any(|mount| mount == path);
            return Ok(is_mount_point.then_some(FileType::Directory));
        }
        match fs::symlink_metadata(path) {
            Ok(metadata) => Ok(Some(FileType::of(metadata.file_type()))),
            Err(error) if is_absent(&error) => Ok(None),
            Err(error) => Err(unreadable(path, error)),
        }
    }

    /// Looks up an absolute path. Like Nix, it refuses to go through a symbolic link.
    pub(super) fn find(&self, path: &Path) -> Result<Option<Found>> {
        let Some(kind) = self.kind(path)? else {
            return Ok(None);
        };
        for above in path.ancestors().skip(1) {
            if self.kind(above)? == Some(FileType::Symlink) {
                return Err(Error::failure(format!(
                    "{} is reached through the symbolic link {}",
                    path.display(),
                    above.display()
                ))
                .hint("file sets do not follow links: name the link itself, or its target"));
            }
        }
        let path = path.to_owned();
        Ok(Some(Found { path, kind }))
    }

    /// Looks up a path that a caller gave, which may be relative or lead through links.
    pub(super) fn resolve(&self, path: &Path) -> Result<Option<Found>> {
        let absolute = std::path::absolute(path)
            .context(|| format!("cannot find the path {:?}", path.display()))?;
        let real = match (absolute.parent(), absolute.file_name()) {
            (Some(parent), Some(name)) => parent.canonicalize().map(|parent| parent.join(name)),
            _ => absolute.canonicalize(),
        };
        match real {
            Ok(path) => Ok(self.kind(&path)?.map(|kind| Found { path, kind })),
            Err(error) if is_absent(&error) => Ok(None),
            Err(error) => Err(unreadable(path, error)),
        }
    }

    /// The error for `argument`, such as "the first argument of `union`", naming a missing path.
    pub(super) fn missing(&self, argument: &str, path: &Path) -> Error {
        let shown = path.display();
        if self.skips(path) {
            return Error::failure(format!("{argument}, {shown}, is inside a turnkey mount"))
                .hint("a file set holds only sources; take the path out of the set");
        }
        Error::failure(format!("{argument}, {shown}, does not exist"))
            .hint("check the spelling; for a path that may be missing, use `maybeMissing`")
    }

    /// What a directory holds, sorted by name. One that has just vanished holds nothing.
    pub(super) fn entries(&self, directory: &Path) -> Result<Vec<(OsString, FileType)>> {
        let read = || -> io::Result<Vec<_>> {
            let mut entries = Vec::new();
            for entry in fs::read_dir(directory)? {
                let entry = entry?;
                match entry.file_type() {
                    Err(error) if is_absent(&error) => {}
                    kind => entries.push((entry.file_name(), FileType::of(kind?))),
                }
            }
            entries.sort_unstable_by(|a, b| a.0.cmp(&b.0));
            Ok(entries)
        };
        if self.skips(directory) {
            return Ok(Vec::new());
        }
        match read() {
            Err(error) if is_absent(&error) => Ok(Vec::new()),
            other => other.map_err(|error| unreadable(directory, error)),
        }
    }
}

impl Found {
    pub(super) fn is_directory(&self) -> bool {
        self.kind == FileType::Directory
    }

    /// The path if it is a directory, or else the directory that holds it.
    pub(super) fn directory(&self) -> &Path {
        match self.path.parent() {
            Some(parent) if !self.is_directory() => parent,
            _ => &self.path,
        }
    }
}

pub(super) fn is_absent(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory)
}

pub(super) fn unreadable(path: &Path, cause: io::Error) -> Error {
    Error::io(format_args!("cannot read {}", path.display()), cause)
        .hint("make it readable, or take it out of the set with `difference`")
}
