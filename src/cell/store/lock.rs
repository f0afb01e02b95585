//! Locks on directories, which their last holder may have renamed or removed.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::path::Path;

use crate::error::{Context, Result};
use crate::sys::lock::{FileLock, LockMode};

/// A lock on a directory that was still at its path when the lock was granted.
#[derive(Debug)]
pub(crate) struct Lock {
    _held: FileLock,
}

impl Lock {
    /// Waits for a shared lock. `None` if the directory is gone.
    pub(crate) fn shared(directory: &Path) -> Result<Option<Self>> {
        Self::take(directory, |file| {
            FileLock::acquire(file, LockMode::Shared).map(Some)
        })
    }

    /// `None` if the directory is gone, or anyone else has a lock on it.
    pub(crate) fn try_exclusive(directory: &Path) -> Result<Option<Self>> {
        Self::take(directory, |file| {
            FileLock::try_acquire(file, LockMode::Exclusive)
        })
    }

    fn take(
        directory: &Path,
        acquire: fn(File) -> io::Result<Option<FileLock>>,
    ) -> Result<Option<Self>> {
        let cannot_lock = || format!("cannot lock {}", directory.display());
        let file = match File::open(directory) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            other => other.context(cannot_lock)?,
        };
        let Some(held) = acquire(file).context(cannot_lock)? else {
            return Ok(None);
        };
        let is_current = held.is_at(directory).context(cannot_lock)?;
        Ok(is_current.then_some(Self { _held: held }))
    }
}
