//! Collects what a child process writes to its standard error.

use std::io::{ErrorKind, Read};
use std::os::fd::{AsFd, BorrowedFd};
use std::process::ChildStderr;

/// How much of the end of the output is kept for an error message.
const TAIL_BYTES: usize = 4096;
/// A longer line is passed on in pieces.
const MAX_LINE_BYTES: usize = 1 << 20;

/// Receives one line at a time, without its line feed.
pub(super) type LineHandler<'a> = &'a mut (dyn FnMut(&str) + Send + Sync);

/// The reading end of a child's standard error, which must be non-blocking.
pub(super) struct Stderr<'a> {
    /// `None` once every writer has closed it.
    pipe: Option<ChildStderr>,
    tail: Vec<u8>,
    partial_line: Vec<u8>,
    pub(super) on_line: Option<LineHandler<'a>>,
}

impl Stderr<'_> {
    pub(super) fn new(pipe: ChildStderr) -> Self {
        Self {
            pipe: Some(pipe),
            tail: Vec::new(),
            partial_line: Vec::new(),
            on_line: None,
        }
    }

    pub(super) fn pipe(&self) -> Option<BorrowedFd<'_>> {
        self.pipe.as_ref().map(AsFd::as_fd)
    }

    /// Takes what is in the pipe now and no more, since a writer may never stop. Returns whether
    /// there was anything.
    pub(super) fn read_available(&mut self) -> bool {
        let Some(pipe) = &mut self.pipe else {
            return false;
        };
        let available = rustix::io::ioctl_fionread(&*pipe).unwrap_or(0);
        let mut bytes = vec![0; available.max(1) as usize];
        match pipe.read(&mut bytes) {
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
            {
                false
            }
            Ok(0) | Err(_) => {
                self.pipe = None;
                false
            }
            Ok(length) => {
                self.add(&bytes[..length]);
                true
            }
        }
    }

    /// Passes on a last line that has no line feed, and returns the end of the output.
    pub(super) fn finish(&mut self) -> String {
        self.read_available();
        if !self.partial_line.is_empty() {
            self.end_line();
        }
        String::from_utf8_lossy(&self.tail).trim_end().to_owned()
    }

    fn add(&mut self, bytes: &[u8]) {
        self.tail.extend_from_slice(bytes);
        self.tail
            .drain(..self.tail.len().saturating_sub(TAIL_BYTES));
        if self.on_line.is_none() {
            return;
        }
        for piece in bytes.split_inclusive(|&byte| byte == b'\n') {
            self.partial_line.extend_from_slice(piece);
            let is_complete = self.partial_line.pop_if(|last| *last == b'\n').is_some();
            if is_complete || self.partial_line.len() >= MAX_LINE_BYTES {
                self.end_line();
            }
        }
    }

    fn end_line(&mut self) {
        if let Some(on_line) = &mut self.on_line {
            on_line(&String::from_utf8_lossy(&self.partial_line));
        }
        self.partial_line.clear();
    }
}
