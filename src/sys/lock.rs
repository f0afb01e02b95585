//! Advisory locks (`flock`) on files and directories. The kernel releases them when their holder
//! dies, so a crash leaves no stale lock.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use rustix::fs::{FlockOperation, flock};
use rustix::io::{Errno, retry_on_intr};

/// How often [`FileLock::acquire_while`] tries again.
const RETRY_INTERVAL: Duration = Duration::from_millis(10);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum LockMode {
    Shared,
    Exclusive,
}

/// A held lock, which is released when this is dropped.
#[derive(Debug)]
pub(crate) struct FileLock(File);

impl FileLock {
    /// Waits for the lock for as long as it takes.
    pub(crate) fn acquire(file: File, mode: LockMode) -> io::Result<Self> {
        let operation = match mode {
            LockMode::Shared => FlockOperation::LockShared,
            LockMode::Exclusive => FlockOperation::LockExclusive,
        };
        retry_on_intr(|| flock(&file, operation))?;
        Ok(Self(file))
    }

    /// `None` if somebody holds a conflicting lock.
    pub(crate) fn try_acquire(file: File, mode: LockMode) -> io::Result<Option<Self>> {
        Self::acquire_while(file, mode, || false)
    }

    /// Waits for the lock, and gives up with `None` as soon as `keep_waiting` returns `false`.
    pub(crate) fn acquire_while(
        file: File,
        mode: LockMode,
        mut keep_waiting: impl FnMut() -> bool,
    ) -> io::Result<Option<Self>> {
        let operation = match mode {
            LockMode::Shared => FlockOperation::NonBlockingLockShared,
            LockMode::Exclusive => FlockOperation::NonBlockingLockExclusive,
        };
        loop {
            match retry_on_intr(|| flock(&file, operation)) {
                Ok(()) => return Ok(Some(Self(file))),
                Err(Errno::WOULDBLOCK) if keep_waiting() => std::thread::sleep(RETRY_INTERVAL),
                Err(Errno::WOULDBLOCK) => return Ok(None),
                Err(cause) => return Err(cause.into()),
            }
        }
    }

    pub(crate) fn file(&self) -> &File {
        &self.0
    }

    /// Whether `path` still names the locked file. The previous holder may have removed or replaced
    /// it between our `open` and the grant of the lock.
    pub(crate) fn is_at(&self, path: &Path) -> io::Result<bool> {
        let locked = self.0.metadata()?;
        match fs::metadata(path) {
            Ok(named) => Ok(named.dev() == locked.dev() && named.ino() == locked.ino()),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
            Err(error) => Err(error),
        }
    }
}

impl Drop for FileLock {
    fn drop(&mut self) {
        // Closing is not enough: a child that another thread has just forked shares the descriptor
        // until it calls `exec`.
        let _ = flock(&self.0, FlockOperation::Unlock);
    }
}

#[cfg(test)]
mod tests {
    use super::LockMode::{Exclusive, Shared};
    use super::*;

    #[test]
    fn a_lock_excludes_others_until_it_is_dropped_even_if_its_descriptor_was_copied() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let open = || File::open(&file).unwrap();
        let reader = FileLock::acquire(open(), Shared).unwrap();
        let _copy = reader.file().try_clone().unwrap();
        assert!(FileLock::try_acquire(open(), Shared).unwrap().is_some());
        assert!(FileLock::try_acquire(open(), Exclusive).unwrap().is_none());

        let mut reader = Some(reader);
        let writer = FileLock::acquire_while(open(), Exclusive, || reader.take().is_some());
        let writer = writer.unwrap().unwrap();
        assert!(writer.is_at(file.path()).unwrap());
        fs::remove_file(&file).unwrap();
        assert!(!writer.is_at(file.path()).unwrap());
    }
}
