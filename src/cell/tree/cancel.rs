//! Lets long reads and scans stop soon after their caller has set a flag.

use std::io::{self, Read};
use std::sync::atomic::{AtomicBool, Ordering};

use crate::error::{Error, Result};

/// Fails if `cancel` is set.
pub(crate) fn check(cancel: &AtomicBool) -> Result<()> {
    if cancel.load(Ordering::Relaxed) {
        return Err(Error::cancelled());
    }
    Ok(())
}

/// A reader that fails once a flag is set.
pub(crate) struct Cancellable<'a, R> {
    reader: R,
    cancel: &'a AtomicBool,
}

impl<'a, R> Cancellable<'a, R> {
    pub(crate) fn new(reader: R, cancel: &'a AtomicBool) -> Self {
        Self { reader, cancel }
    }
}

impl<R: Read> Read for Cancellable<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        check(self.cancel).map_err(Error::into_io)?;
        self.reader.read(buffer)
    }
}
