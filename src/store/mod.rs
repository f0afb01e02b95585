//! The embedded store: immutable trees under the XDG data directory.

use std::fmt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};

/// Names a store entry: a hash of everything that decides its content.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Identity(String);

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

impl Store {
    /// The user's store. Nothing is created until something is stored.
    pub(crate) fn open() -> Result<Self> {
        Ok(Self {
            root: crate::dirs::data()?.join("store"),
        })
    }

    /// Makes `link` a symbolic link to the entry's tree, and keeps the entry for as long as that
    /// link stays at that absolute path, as `nix-store --add-root` does.
    pub(crate) fn pin(&self, identity: &Identity, link: &Path) -> Result<()> {
        Err(Error::failure(format!(
            "cannot pin {identity} at {} yet",
            link.display()
        )))
    }

    /// Removes every entry that is neither pinned nor in use. Safe beside any other process.
    pub(crate) fn gc(&self) -> Result<Collected> {
        Err(Error::failure(format!(
            "cannot collect {} yet",
            self.root.display()
        )))
    }
}
