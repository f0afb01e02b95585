//! Locks on directories, which the kernel drops when their holder dies.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use crate::error::{Context, Result};

/// An `flock` on a directory that was still at its path when the lock was granted.
#[derive(Debug)]
pub(crate) struct Lock(File);

impl Lock {
    /// Waits for a shared lock. `None` if the directory is gone.
    pub(super) fn shared(directory: &Path) -> Result<Option<Self>> {
        Self::take(directory, |file| file.lock_shared().map(|()| true))
    }

    /// `None` if the directory is gone, or anyone else has a lock on it.
    pub(crate) fn try_exclusive(directory: &Path) -> Result<Option<Self>> {
        Self::take(directory, |file| match file.try_lock() {
            Ok(()) => Ok(true),
            Err(TryLockError::WouldBlock) => Ok(false),
            Err(TryLockError::Error(error)) => Err(error),
        })
    }

    fn take(directory: &Path, lock: fn(&File) -> io::Result<bool>) -> Result<Option<Self>> {
        let attempt = || -> io::Result<Option<Self>> {
            let held = Self(File::open(directory)?);
            let granted = lock(&held.0)?;
            let same = held.0.metadata()?.ino() == fs::metadata(directory)?.ino();
            Ok((granted && same).then_some(held))
        };
        match attempt() {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            other => other.context(|| format!("cannot lock {}", directory.display())),
        }
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        // Closing is not enough while a child of another thread is between fork and exec.
        let _ = self.0.unlock();
    }
}
