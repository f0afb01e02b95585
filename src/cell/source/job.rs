//! What the caller of a long operation can see and stop.

use std::fs;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use crate::cell::store::Lock;
use crate::error::{Context, Error, Result};

/// How often a wait looks whether it was cancelled.
pub(super) const TICK: Duration = Duration::from_millis(25);

/// The surroundings of one blocking call.
#[derive(Clone, Copy)]
pub(crate) struct Job<'a> {
    /// Once set, the call ends its child processes and soon returns an error.
    pub(crate) cancel: &'a AtomicBool,
    /// Takes lines for the cell's build log.
    pub(crate) log: &'a (dyn Fn(&str) + Sync),
    /// Absolute paths that a snapshot must never touch: the mount points of views.
    pub(crate) skip: &'a [PathBuf],
}

impl<'a> Job<'a> {
    /// Fails if the caller has lost interest.
    pub(super) fn proceed(self) -> Result<()> {
        match self.cancel.load(Ordering::Relaxed) {
            true => Err(Error::failure("cancelled")),
            false => Ok(()),
        }
    }

    /// `reader`, failing once the job is cancelled.
    pub(super) fn reading(self, reader: impl Read + 'a) -> impl Read + 'a {
        Cancellable(self, reader)
    }

    /// Makes `directory` if need be, and waits to have it alone.
    pub(super) fn lock(self, directory: &Path) -> Result<Lock> {
        loop {
            fs::create_dir_all(directory)
                .context(|| format!("cannot create {}", directory.display()))?;
            if let Some(lock) = Lock::try_exclusive(directory)? {
                return Ok(lock);
            }
            self.pause(TICK)?;
        }
    }

    pub(super) fn pause(self, time: Duration) -> Result<()> {
        (0..time.as_millis() / TICK.as_millis()).try_for_each(|_| {
            std::thread::sleep(TICK);
            self.proceed()
        })
    }
}

struct Cancellable<'a, R>(Job<'a>, R);

impl<R: Read> Read for Cancellable<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.proceed().map_err(io::Error::other)?;
        self.1.read(buffer)
    }
}
