//! Where a repository's steps keep their records and do their work.
//!
//! ```text
//! steps/REPO/lock
//! steps/REPO/records/STEP.json
//! steps/REPO/work/STEP/{view,stage,tmp,pending.json}    only while the step runs
//! ```

use std::fs::{self, DirBuilder, File};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Once;
use std::sync::atomic::{AtomicBool, Ordering};

use super::journal;
use super::record::RunRecord;
use crate::error::{Context, Result};
use crate::sys::files::remove_tree;
use crate::sys::lock::{FileLock, LockMode};
use crate::sys::{dirs, mounts};

pub(super) struct Workspace {
    repo: PathBuf,
    data: PathBuf,
    home: PathBuf,
}

impl Workspace {
    pub(super) fn new(repo: &Path, data: &Path) -> Self {
        // The mount table has real paths, and the directory may not exist yet.
        let real = |above: &Path| {
            Some(
                above
                    .canonicalize()
                    .ok()?
                    .join(data.strip_prefix(above).ok()?),
            )
        };
        let data = data.ancestors().find_map(real).unwrap_or(data.to_owned());
        Self {
            repo: repo.to_owned(),
            home: data.join("steps").join(dirs::key(repo)),
            data,
        }
    }

    /// The directory of all turnkey's data.
    pub(super) fn data(&self) -> &Path {
        &self.data
    }

    pub(super) fn load_record(&self, step: &str) -> Result<Option<RunRecord>> {
        RunRecord::load(&self.record_path(step))
    }

    pub(super) fn save_record(&self, step: &str, record: &RunRecord) -> Result<()> {
        record.save(&self.record_path(step))
    }

    fn record_path(&self, step: &str) -> PathBuf {
        let name = dirs::key(step.as_ref()) + ".json";
        self.home.join("records").join(name)
    }

    /// Waits to be the repository's only runner, for as long as the lock is held, and clears
    /// what a killed one left. Returns `None` if it is cancelled first.
    pub(super) fn lock(&self, cancel: &AtomicBool) -> Result<Option<FileLock>> {
        let path = self.home.join("lock");
        let cannot = || format!("cannot lock {}", path.display());
        fs::create_dir_all(&self.home).context(cannot)?;
        let file = File::create(&path).context(cannot)?;
        let announce = Once::new();
        let keep_waiting = || {
            announce
                .call_once(|| tracing::info!("waiting for another run of this repository's steps"));
            !cancel.load(Ordering::Relaxed)
        };
        let lock = FileLock::acquire_while(file, LockMode::Exclusive, keep_waiting);
        let Some(lock) = lock.context(cannot)? else {
            return Ok(None);
        };
        let entries = |name| {
            fs::read_dir(self.home.join(name))
                .into_iter()
                .flatten()
                .flatten()
        };
        for entry in entries("work") {
            clear(&self.repo, &entry.path())?;
        }
        // A record that was being written has no extension yet.
        for entry in entries("records").filter(|entry| entry.path().extension().is_none()) {
            remove_tree(&entry.path())?;
        }
        Ok(Some(lock))
    }

    /// Fresh directories for `step` to run in. Their path never varies, since tools write it into outputs.
    pub(super) fn scratch(&self, step: &str) -> Result<Scratch> {
        let path = self.home.join("work").join(dirs::key(step.as_ref()));
        let scratch = Scratch {
            repo: self.repo.clone(),
            path,
        };
        for path in [scratch.view(), scratch.stage(), scratch.temporary()] {
            let created = DirBuilder::new().recursive(true).mode(0o700).create(&path);
            created.context(|| format!("cannot create {}", path.display()))?;
        }
        Ok(scratch)
    }
}

/// One run's directories. Dropping it removes them.
pub(super) struct Scratch {
    repo: PathBuf,
    path: PathBuf,
}

impl Scratch {
    pub(super) fn view(&self) -> PathBuf {
        self.path.join("view")
    }

    pub(super) fn stage(&self) -> PathBuf {
        self.path.join("stage")
    }

    pub(super) fn temporary(&self) -> PathBuf {
        self.path.join("tmp")
    }

    pub(super) fn journal(&self) -> PathBuf {
        self.path.join(journal::FILE_NAME)
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        if let Err(error) = clear(&self.repo, &self.path) {
            tracing::warn!("{error}");
        }
    }
}

/// Removes what a run left: its mount, its temporaries in the repository, and its directories.
fn clear(repo: &Path, scratch: &Path) -> Result<()> {
    // A mount point can be removed only if nothing is mounted on it.
    let view = scratch.join("view");
    if fs::remove_dir(&view).is_err() {
        mounts::clear(&view)?;
    }
    for temporary in journal::leftovers(&scratch.join(journal::FILE_NAME))? {
        remove_tree(&repo.join(temporary))?;
    }
    remove_tree(scratch)
}
