//! What the caller of a long operation can see and stop.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::error::{Error, Result};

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

impl Job<'_> {
    /// Fails if the caller has lost interest.
    pub(super) fn proceed(&self) -> Result<()> {
        match self.cancel.load(Ordering::Relaxed) {
            true => Err(Error::failure("cancelled")),
            false => Ok(()),
        }
    }
}
