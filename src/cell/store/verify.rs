//! Tells whether a stored tree is still what was committed.
//!
//! An entry's record holds two checksums. The shape covers each name, kind, size and link target,
//! and costs one `stat` for each file to check. The content covers the bytes. It is checked when
//! that is asked for, or when a file has lost its [seal](super::object).

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use super::object::{self, Blob};
use super::{Manifest, Node};
use crate::cell::tree::Kind;
use crate::cell::tree::cancel::{self, Cancellable};
use crate::error::{Context, Error, Result};
use crate::sys::walk::Walk;

/// How closely a tree is looked at.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Check {
    /// Not at all, because this process has made or checked it.
    Trusted,
    Metadata,
    /// Every file is read, which also finds what a disk has changed by itself.
    Content,
}

/// Each is a sum of one hash for each entry, so the order of a walk does not matter.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Checksums {
    pub(super) shape: u64,
    content: u64,
}

impl Checksums {
    pub(super) fn of(manifest: &Manifest) -> Self {
        let mut sums = Self::default();
        for (path, node) in manifest.iter() {
            match node {
                Node::Directory => sums.add_shape(path, Kind::Directory, &[]),
                Node::Link(target) => {
                    sums.add_shape(path, Kind::Symlink, target.as_os_str().as_bytes());
                }
                Node::File(blob) => {
                    sums.add_shape(path, blob.kind(), &blob.size.to_le_bytes());
                    sums.add_content(path, *blob);
                }
            }
        }
        sums
    }

    fn add_shape(&mut self, path: &Path, kind: Kind, detail: &[u8]) {
        self.shape = self.shape.wrapping_add(term(path, kind, detail));
    }

    fn add_content(&mut self, path: &Path, blob: Blob) {
        let term = term(path, blob.kind(), &blob.hash);
        self.content = self.content.wrapping_add(term);
    }
}

fn term(path: &Path, kind: Kind, detail: &[u8]) -> u64 {
    let mut hasher = blake3::Hasher::new();
    hasher.update(path.as_os_str().as_bytes());
    hasher.update(&[0, kind as u8]).update(detail);
    let mut bytes = [0; 8];
    hasher.finalize_xof().fill(&mut bytes);
    u64::from_le_bytes(bytes)
}

/// A tree as it is on disk now.
pub(super) struct Inspection<'a> {
    root: &'a Path,
    cancel: &'a AtomicBool,
    pub(super) sums: Checksums,
    pub(super) bytes: u64,
    /// Each file's path from the root, and whether it is executable.
    files: Vec<(PathBuf, bool)>,
    is_sealed: bool,
}

impl<'a> Inspection<'a> {
    /// Reads the tree's metadata. `None` if it is gone, or holds what no tree can.
    pub(super) fn of(root: &'a Path, cancel: &'a AtomicBool) -> Result<Option<Self>> {
        let mut found = Self {
            root,
            cancel,
            sums: Checksums::default(),
            bytes: 0,
            files: Vec::new(),
            is_sealed: true,
        };
        match found.walk() {
            Err(error) if is_damage(&error) => Ok(None),
            other => other.map(|()| Some(found)),
        }
    }

    fn walk(&mut self) -> Result<()> {
        for entry in Walk::new(self.root) {
            cancel::check(self.cancel)?;
            let entry = entry?;
            let (path, metadata) = (entry.relative(), entry.metadata()?);
            let cannot_read = || format!("cannot read {}", entry.path.display());
            match Kind::of(&metadata)
                .ok_or(ErrorKind::InvalidData)
                .context(cannot_read)?
            {
                Kind::Directory => self.sums.add_shape(path, Kind::Directory, &[]),
                Kind::Symlink => {
                    let target = fs::read_link(&entry.path).context(cannot_read)?;
                    self.sums
                        .add_shape(path, Kind::Symlink, target.as_os_str().as_bytes());
                }
                kind => {
                    self.sums
                        .add_shape(path, kind, &metadata.len().to_le_bytes());
                    self.bytes += metadata.len();
                    self.is_sealed &= object::is_sealed(&metadata);
                    self.files.push((path.to_owned(), kind == Kind::Executable));
                }
            }
        }
        Ok(())
    }

    /// Whether the tree is the one that has the checksums `expected`.
    pub(super) fn matches(mut self, expected: Checksums, check: Check) -> Result<bool> {
        if self.sums.shape != expected.shape {
            return Ok(false);
        }
        if self.is_sealed && check == Check::Metadata {
            return Ok(true);
        }
        self.read_content(|_| true)?;
        let is_intact = self.sums == expected;
        self.set_seals(is_intact);
        Ok(is_intact)
    }

    /// Adds the content to the checksums, and says whether `accept` took every file.
    pub(super) fn read_content(&mut self, accept: impl Fn(Blob) -> bool) -> Result<bool> {
        for (path, executable) in &self.files {
            let real = self.root.join(path);
            let blob = File::open(&real)
                .and_then(|file| Blob::of(Cancellable::new(file, self.cancel), *executable))
                .context(|| format!("cannot read {}", real.display()))?;
            if !accept(blob) {
                return Ok(false);
            }
            self.sums.add_content(path, blob);
        }
        Ok(true)
    }

    /// Seals the files of an intact tree. In a damaged one it breaks every seal, because the sum
    /// does not say which file is wrong, and the next tree must not reuse that one.
    pub(super) fn set_seals(&self, is_intact: bool) {
        if is_intact && self.is_sealed {
            return;
        }
        for (path, _) in &self.files {
            let Ok(file) = File::open(self.root.join(path)) else {
                continue;
            };
            // If the store is read-only, the next check reads the files again.
            let _ = if is_intact {
                object::seal(&file)
            } else {
                file.set_modified(SystemTime::now())
            };
        }
    }
}

/// Whether a failure to read shows what is there, and not merely that it cannot be read now.
fn is_damage(error: &Error) -> bool {
    use ErrorKind::{InvalidData, NotADirectory, NotFound};
    matches!(
        error.io_kind(),
        Some(NotFound | NotADirectory | InvalidData)
    )
}
