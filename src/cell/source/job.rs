//! The link between a long, blocking operation and its caller: cancellation and the build log.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use crate::cell::store::Lock;
use crate::cell::tree::cancel::{self, Cancellable};
use crate::error::Result;
use crate::sys::{dirs, secrets};

/// How often a wait checks whether the job was cancelled.
pub(super) const TICK: Duration = Duration::from_millis(25);

/// The context of one blocking call.
#[derive(Clone, Copy)]
pub(crate) struct Job<'a> {
    /// Once set, the call ends its child processes and soon returns an error.
    pub(crate) cancel: &'a AtomicBool,
    /// Takes lines for the cell's build log. Write to it with [`Job::note`].
    pub(crate) log: &'a (dyn Fn(&str) + Sync),
    /// Absolute paths that a snapshot must never touch: the mount points of views.
    pub(crate) skip: &'a [PathBuf],
}

impl<'a> Job<'a> {
    /// Fails if the job has been cancelled.
    pub(crate) fn proceed(self) -> Result<()> {
        cancel::check(self.cancel)
    }

    /// Adds a line to the build log, without the passwords and tokens in it.
    pub(crate) fn note(self, line: &str) {
        (self.log)(&secrets::hide(line));
    }

    /// Wraps `reader`, so that it fails once the job is cancelled.
    pub(crate) fn reading(self, reader: impl Read + 'a) -> impl Read + 'a {
        Cancellable::new(reader, self.cancel)
    }

    /// Makes `directory` if need be, and waits for an exclusive lock on it.
    pub(crate) fn lock(self, directory: &Path) -> Result<Lock> {
        loop {
            dirs::create_private(directory)?;
            if let Some(lock) = Lock::try_exclusive(directory)? {
                return Ok(lock);
            }
            self.pause(TICK)?;
        }
    }

    /// Sleeps for `time`, or until the job is cancelled.
    pub(crate) fn pause(self, time: Duration) -> Result<()> {
        let start = Instant::now();
        while start.elapsed() < time {
            std::thread::sleep(TICK);
            self.proceed()?;
        }
        Ok(())
    }
}
