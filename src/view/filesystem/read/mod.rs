//! Requests that change nothing.

mod content;
mod indexed;
mod listing;
mod push;
mod real;
mod top;

use std::ffi::{OsStr, OsString};

use rustix::io::{Errno, Result};

pub(super) use listing::Listings;
pub(super) use push::Sweep;
pub(super) use real::RealDirectory;
pub(super) use top::Listed;

use super::table::{Body, EXTERNAL, TOP};
use super::{Attr, Ino, View};
use indexed::IndexedDirectory;

const NAME_MAX: usize = 255;

/// A file, and what the kernel may keep of the answer until it is told otherwise.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Found {
    pub(crate) attr: Attr,
    pub(crate) keep_name: bool,
    pub(crate) keep_attr: bool,
}

impl Found {
    pub(super) fn new(attr: Attr, keep: bool) -> Self {
        Self {
            attr,
            keep_name: keep,
            keep_attr: keep,
        }
    }
}

/// The answer to a lookup. A found file is counted, and must be forgotten once for each time.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Lookup {
    Found(Found),
    Absent { keep: bool },
}

/// A directory, made ready for any number of lookups.
enum Directory {
    Top,
    External,
    Real(RealDirectory),
    Indexed(IndexedDirectory),
    Removed,
}

impl View {
    pub(crate) fn lookup(&self, parent: Ino, name: &OsStr) -> Result<Lookup> {
        if name.len() > NAME_MAX {
            return Err(Errno::NAMETOOLONG);
        }
        match self.directory(parent)? {
            Directory::Real(directory) => self.lookup_real(&directory, name, true),
            directory => self.lookup_in(&directory, name),
        }
    }

    pub(crate) fn getattr(&self, ino: Ino) -> Result<Found> {
        if let Some(ghost) = super::echo::ghost_attributes(ino) {
            return Ok(ghost);
        }
        let table = self.table.lock();
        match table.get(ino)?.body {
            Body::Virtual => Ok(Found::new(self.virtual_attr(ino), true)),
            Body::Real { .. } => {
                drop(table);
                self.getattr_real(ino)
            }
            Body::Indexed | Body::Retired(_) => {
                drop(table);
                self.getattr_indexed(ino)
            }
        }
    }

    fn directory(&self, ino: Ino) -> Result<Directory> {
        let table = self.table.lock();
        let node = table.get(ino)?;
        Ok(match node.body {
            _ if ino == TOP => Directory::Top,
            _ if ino == EXTERNAL => Directory::External,
            Body::Real { .. } => {
                drop(table);
                Directory::Real(self.real_directory(ino, self.handle(ino)?)?)
            }
            Body::Indexed => Directory::Indexed(IndexedDirectory {
                ino,
                area: node.area.clone(),
                path: table.tree_path(ino)?,
                layer: table.layer(&node.area).cloned(),
            }),
            Body::Virtual | Body::Retired(_) => Directory::Removed,
        })
    }

    fn lookup_in(&self, directory: &Directory, name: &OsStr) -> Result<Lookup> {
        match directory {
            Directory::Top => self.lookup_top(name),
            Directory::External => Ok(self.lookup_cell(name)),
            Directory::Real(directory) => self.lookup_real(directory, name, false),
            Directory::Indexed(directory) => self.lookup_indexed(directory, name),
            Directory::Removed => Ok(Lookup::Absent { keep: false }),
        }
    }

    /// The names that may be in a directory. A lookup has the last word on each.
    fn names(&self, directory: &Directory) -> Result<Vec<OsString>> {
        match directory {
            Directory::Top => Ok(self.top_names()),
            Directory::External => Ok(self.cell_names()),
            Directory::Real(directory) => directory.names(),
            Directory::Indexed(directory) => self.indexed_names(directory),
            Directory::Removed => Ok(Vec::new()),
        }
    }

    pub(super) fn is_empty(&self, ino: Ino) -> Result<bool> {
        Ok(self.names(&self.directory(ino)?)?.is_empty())
    }
}
