//! Where a repository's steps keep their records and do their work.
//!
//! ```text
//! steps/REPO/lock
//! steps/REPO/records/STEP.json
//! steps/REPO/work/STEP/{view,stage,tmp,pending.json}    only while the step runs
//! ```

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use super::publish;
use crate::error::{Context, Result};
use crate::sys::dirs;
use crate::view::fuse::table;

const LOCK_INTERVAL: Duration = Duration::from_millis(20);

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

    pub(super) fn record(&self, step: &str) -> PathBuf {
        let name = dirs::key(step.as_ref()) + ".json";
        self.home.join("records").join(name)
    }

    /// Waits to be the repository's only runner, for as long as the file stays open, and clears
    /// what a killed one left. Gives `None` if it is cancelled first.
    pub(super) fn lock(&self, cancel: &AtomicBool) -> Result<Option<File>> {
        let path = self.home.join("lock");
        let cannot = || format!("cannot lock {}", path.display());
        fs::create_dir_all(&self.home).context(cannot)?;
        let lock = File::create(&path).context(cannot)?;
        let announce = std::sync::Once::new();
        while let Err(error) = lock.try_lock() {
            if let TryLockError::Error(error) = error {
                return Err(error).context(cannot);
            }
            if cancel.load(Ordering::Relaxed) {
                return Ok(None);
            }
            announce
                .call_once(|| tracing::info!("waiting for another run of this repository's steps"));
            std::thread::sleep(LOCK_INTERVAL);
        }
        let entries = |name| {
            fs::read_dir(self.home.join(name))
                .into_iter()
                .flatten()
                .flatten()
        };
        for entry in entries("work") {
            clear(&self.repo, &entry.path())?;
        }
        for entry in entries("records").filter(|entry| entry.path().extension().is_none()) {
            remove(&entry.path())?;
        }
        Ok(Some(lock))
    }

    /// A fresh place for `step` to run. Its path never varies, since tools write it into outputs.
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
        self.path.join(publish::JOURNAL)
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        if let Err(error) = clear(&self.repo, &self.path) {
            tracing::warn!("{error}");
        }
    }
}

fn clear(repo: &Path, scratch: &Path) -> Result<()> {
    // A mount point can be removed only if nothing is mounted on it.
    let view = scratch.join("view");
    if fs::remove_dir(&view).is_err() {
        table::clear(&view)?;
    }
    for temporary in publish::temporaries(&scratch.join(publish::JOURNAL))? {
        remove(&repo.join(temporary))?;
    }
    remove(scratch)
}

/// Removes a file or a tree, if it is there, even if its directories are read-only.
fn remove(path: &Path) -> Result<()> {
    let removed = match path.symlink_metadata() {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            Ok(())
        }
        Ok(metadata) if metadata.is_dir() => fs::remove_dir_all(path)
            .or_else(|_| unlock_tree(path).and_then(|()| fs::remove_dir_all(path))),
        _ => fs::remove_file(path),
    };
    removed.context(|| format!("cannot remove {}", path.display()))
}

fn unlock_tree(directory: &Path) -> io::Result<()> {
    fs::set_permissions(directory, fs::Permissions::from_mode(0o700))?;
    for entry in fs::read_dir(directory)? {
        let entry = entry?;
        if entry.file_type()?.is_dir() {
            unlock_tree(&entry.path())?;
        }
    }
    Ok(())
}
