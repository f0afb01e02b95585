//! The files and directories that a step has open.

use std::ffi::OsString;
use std::fs::File;
use std::sync::Arc;

use rustc_hash::FxHashMap;
use rustix::fs::FileType;
use rustix::io::{Errno, Result};

use crate::view::filesystem::Ino;

pub(super) type Entries = Arc<[(OsString, FileType)]>;

pub(super) enum Handle {
    File(Ino, Arc<File>),
    /// What the directory held when it was last read from the start.
    Directory(Entries),
}

#[derive(Default)]
pub(super) struct Handles {
    open: FxHashMap<u64, Handle>,
    last_number: u64,
}

impl Handles {
    /// Returns the number by which the kernel will refer to `handle`.
    pub(super) fn add(&mut self, handle: Handle) -> u64 {
        self.last_number += 1;
        self.open.insert(self.last_number, handle);
        self.last_number
    }

    pub(super) fn release(&mut self, number: u64) {
        self.open.remove(&number);
    }

    pub(super) fn file(&self, number: u64) -> Result<Arc<File>> {
        match self.open.get(&number) {
            Some(Handle::File(_, file)) => Ok(Arc::clone(file)),
            _ => Err(Errno::BADF),
        }
    }

    /// Any open file of `ino`. It is the only way to a staged file that has lost its last name.
    pub(super) fn file_of(&self, ino: Ino) -> Result<&File> {
        let file = self.open.values().find_map(|handle| match handle {
            Handle::File(of, file) if *of == ino => Some(&**file),
            _ => None,
        });
        file.ok_or(Errno::NOENT)
    }

    pub(super) fn entries(&self, number: u64) -> Option<Entries> {
        match self.open.get(&number) {
            Some(Handle::Directory(entries)) => Some(Arc::clone(entries)),
            _ => None,
        }
    }

    pub(super) fn set_entries(&mut self, number: u64, entries: Entries) {
        self.open.insert(number, Handle::Directory(entries));
    }
}
