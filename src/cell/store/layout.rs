//! The store's directory, and the version of its layout.

use std::fs;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::Identity;
use crate::error::{Context, Result};
use crate::sys::dirs;
use crate::sys::versioned::{self, Unusable};

pub(super) const VERSION: u32 = 1;

/// One user's store, shared by all their repositories and processes.
#[derive(Debug, Clone)]
pub(crate) struct Store {
    pub(super) root: PathBuf,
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
    pub(super) fn exists(&self) -> Result<bool> {
        match versioned::read_json::<Format>(&self.format_file(), VERSION) {
            Ok(format) => Ok(format.is_some()),
            // Each entry has its own version, so nothing newer can be misread after this.
            Err(Unusable::Damaged(error)) => {
                tracing::warn!("{}", error.hint("nothing to do; it is made again"));
                // On a full disk this fails, and `gc` must still work.
                let _ = self.write_format();
                Ok(true)
            }
            Err(unusable) => Err(unusable.into()),
        }
    }

    pub(super) fn create(&self) -> Result<()> {
        let existed = self.exists()?;
        for part in ["objects", "entries", "pins", "tmp"] {
            // Objects are readable by anyone who can reach them, and may be copies of private files.
            dirs::create_private(&self.root.join(part))?;
        }
        if !existed {
            self.write_format()?;
        }
        Ok(())
    }

    fn format_file(&self) -> PathBuf {
        self.root.join("format.json")
    }

    fn write_format(&self) -> Result<()> {
        versioned::write_json(&self.format_file(), VERSION, &Format {})
    }

    pub(super) fn entry_directory(&self, identity: &Identity) -> PathBuf {
        self.root.join("entries").join(identity.to_string())
    }

    /// The paths of what is in one of the store's directories.
    pub(super) fn list(&self, part: impl AsRef<Path>) -> Result<Vec<PathBuf>> {
        let directory = self.root.join(part);
        fs::read_dir(&directory)
            .and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect())
            .context(|| format!("cannot list {}", directory.display()))
    }
}
