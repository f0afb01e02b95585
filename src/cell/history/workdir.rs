//! The directory of one build.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use super::History;
use crate::cell::tree::Stamp;
use crate::error::{Context, Result};
use crate::sys::lock::{FileLock, LockMode};

pub(super) const INDEX_PREFIX: &str = "index-";

/// A directory under `trees/` that no sweep touches while this lives. A new one is removed, and
/// its garbage collector roots with it, unless it is [kept](Workdir::keep).
pub(crate) struct Workdir {
    path: PathBuf,
    index: String,
    kept: AtomicBool,
    _lock: FileLock,
}

impl History {
    pub(crate) fn workdir(&self) -> Result<Workdir> {
        let _no_sweep = self.lock()?;
        let make = |()| {
            tempfile::Builder::new()
                .prefix("")
                .rand_bytes(12)
                .tempdir_in(self.trees())
        };
        let made = fs::create_dir_all(self.trees()).and_then(make);
        let path = made
            .context(|| format!("cannot write to {}", self.trees().display()))?
            .keep();
        Workdir::open(path, Stamp(0), false)
    }

    /// The directory of `index`, to add another index of the same content. No index there has
    /// been sealed after `stamp`.
    pub(crate) fn workdir_of(&self, index: &str, stamp: Stamp) -> Result<Workdir> {
        let _no_sweep = self.lock()?;
        Workdir::open(self.trees().join(index).with_file_name(""), stamp, true)
    }
}

impl Workdir {
    fn open(path: PathBuf, stamp: Stamp, kept: bool) -> Result<Self> {
        let lock = File::open(&path).and_then(|file| FileLock::acquire(file, LockMode::Shared));
        Ok(Self {
            _lock: lock.context(|| format!("cannot open {}", path.display()))?,
            path,
            index: format!("{INDEX_PREFIX}{}", stamp.0),
            kept: kept.into(),
        })
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    /// Where to write the index.
    pub(crate) fn index_path(&self) -> PathBuf {
        self.path.join(&self.index)
    }

    /// What the log calls that index.
    pub(crate) fn index(&self) -> String {
        format!(
            "{}/{}",
            self.path.file_name().unwrap_or_default().display(),
            self.index
        )
    }

    pub(crate) fn keep(&self) {
        self.kept.store(true, Ordering::Relaxed);
    }
}

impl Drop for Workdir {
    fn drop(&mut self) {
        if !*self.kept.get_mut() {
            // What this leaves, the next sweep takes.
            let _ = fs::remove_dir_all(&self.path);
        }
    }
}
