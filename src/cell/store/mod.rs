//! The embedded store: immutable trees under the XDG data directory.
//!
//! ```text
//! format.json           the version of this layout
//! objects/ab/cdef…      each distinct file once, named by its hash
//! entries/ID/tree/      a tree, made of hard links to objects
//! entries/ID/entry.json what is known about it
//! pins/KEY              links to the links that keep entries alive
//! tmp/                  work in progress
//! ```
//!
//! A writer holds a shared lock on the store's directory, and a reader one on the entry's. Objects
//! and `tmp` are swept only under the exclusive lock, and an entry is removed only under its own.

mod entry;
mod gc;
mod intake;
mod limits;
mod lock;
mod manifest;
mod object;
#[cfg(test)]
mod tests;

use std::fmt;
use std::fs::{self, DirBuilder};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

pub(crate) use entry::Entry;
pub(crate) use intake::Intake;
pub(crate) use limits::{
    MAX_BYTES, MAX_DEPTH, MAX_ENTRIES, MAX_PATH_BYTES, Totals, check_total_size, too_many_bytes,
    too_many_entries,
};
pub(crate) use lock::Lock;
pub(crate) use manifest::{Astray, Manifest, Node};
pub(crate) use object::Blob;

use crate::error::{Context, Error, Result};
use crate::sys::dirs;
use crate::sys::versioned;

const VERSION: u32 = 1;

/// Names a store entry: a hash of everything that decides its content.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Identity(String);

impl Identity {
    pub(crate) fn of(description: &[u8]) -> Self {
        Self(blake3::hash(description).to_hex().to_string())
    }
}

impl TryFrom<String> for Identity {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        match blake3::Hash::from_hex(&text) {
            Ok(_) => Ok(Self(text)),
            Err(_) => Err(Error::failure(format!("{text:?} is not an identity"))),
        }
    }
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// One user's store, shared by all their repositories and processes.
#[derive(Debug, Clone)]
pub(crate) struct Store {
    root: PathBuf,
}

/// What [`Store::gc`] removed.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
pub(crate) struct Collected {
    pub(crate) entries: u64,
    pub(crate) bytes: u64,
}

#[derive(Serialize, Deserialize)]
struct Format {}

impl Store {
    /// The user's store. Nothing is created until something is stored.
    pub(crate) fn open() -> Result<Self> {
        Ok(Self::under(&dirs::data()?))
    }

    pub(crate) fn under(data: &Path) -> Self {
        Self {
            root: data.join("store"),
        }
    }

    /// Whether the store has been made. One that a later release made is refused.
    fn exists(&self) -> Result<bool> {
        Ok(versioned::read_json::<Format>(&self.root.join("format.json"), VERSION)?.is_some())
    }

    fn create(&self) -> Result<()> {
        let existed = self.exists()?;
        let cannot_create = || format!("cannot create {}", self.root.display());
        for part in ["objects", "entries", "pins", "tmp"] {
            // Objects are readable by anyone who can reach them, and may be copies of private files.
            let mut private = DirBuilder::new();
            private.recursive(true).mode(0o700);
            private
                .create(self.root.join(part))
                .context(cannot_create)?;
        }
        match existed {
            true => Ok(()),
            false => versioned::write_json(&self.root.join("format.json"), VERSION, &Format {}),
        }
    }

    fn entry_directory(&self, identity: &Identity) -> PathBuf {
        self.root.join("entries").join(&identity.0)
    }

    /// The paths of what is in one of the store's directories.
    fn list(&self, part: impl AsRef<Path>) -> Result<Vec<PathBuf>> {
        let directory = self.root.join(part);
        fs::read_dir(&directory)
            .and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect())
            .context(|| format!("cannot list {}", directory.display()))
    }
}
