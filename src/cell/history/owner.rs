//! The right to add generations to a history, which one process has at a time.

use std::path::Path;
use std::time::{Duration, Instant};

use super::History;
use super::directory::{OWNER_LOCK, REPOSITORY_LINK, TEMPORARY_PREFIX, home, lock_home};
use crate::error::{Context, Error, Result};
use crate::sys::dirs;
use crate::sys::files::remove_tree;
use crate::sys::lock::{FileLock, LockMode};

/// How long the previous mount on the same point may take to exit.
const HANDOVER: Duration = Duration::from_secs(5);

/// Dropping it gives up the right, and removes a temporary history.
pub(crate) struct Owner {
    _temporary: Option<tempfile::TempDir>,
    _lock: FileLock,
}

impl History {
    /// A history that lasts as long as its owner, for building without a mount.
    pub(crate) fn temporary(repo: &Path) -> Result<(Self, Owner)> {
        let home = home(&dirs::data()?, repo);
        let _home = lock_home(&home)?;
        for left in Self::all_in(&home)? {
            if left.is_temporary() && left.is_removable() {
                // What cannot be removed is no reason to fail a build.
                let _ = remove_tree(&left.directory);
            }
        }
        let made = tempfile::Builder::new()
            .prefix(TEMPORARY_PREFIX)
            .tempdir_in(&home);
        let made = made.context(|| format!("cannot write to {}", home.display()))?;
        let history = Self {
            directory: made.path().to_owned(),
        };
        let owner = Owner {
            _lock: history.lock_owner(repo)?,
            _temporary: Some(made),
        };
        Ok((history, owner))
    }

    pub(crate) fn claim(&self, repo: &Path) -> Result<Owner> {
        let _home = lock_home(&self.directory.with_file_name(""))?;
        Ok(Owner {
            _temporary: None,
            _lock: self.lock_owner(repo)?,
        })
    }

    fn lock_owner(&self, repo: &Path) -> Result<FileLock> {
        let (file, start) = (self.open_lock_file(OWNER_LOCK)?, Instant::now());
        let lock =
            FileLock::acquire_while(file, LockMode::Exclusive, || start.elapsed() < HANDOVER)
                .context(|| format!("cannot lock {}", self.directory.display()))?;
        let lock = lock.ok_or_else(|| {
            Error::failure("another turnkey is still serving this repository at this mount point")
                .hint("stop it with `turnkey unmount`")
        })?;
        // It is there already, unless this is the first mount.
        let _ = std::os::unix::fs::symlink(repo, self.directory.join(REPOSITORY_LINK));
        Ok(lock)
    }
}
