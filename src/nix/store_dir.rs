//! Where the Nix store is.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::path_text;

/// The Nix store's directory as store paths spell it, and where that is on disk.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct StoreDir {
    #[serde(with = "path_text")]
    pub(crate) logical: PathBuf,
    /// Has no symbolic link in it.
    #[serde(with = "path_text")]
    pub(crate) physical: PathBuf,
}

impl StoreDir {
    /// Where a path in the store is on disk. Any other path stays as it is.
    pub(crate) fn on_disk(&self, path: &Path) -> PathBuf {
        match path.strip_prefix(&self.logical) {
            Ok(rest) => self.physical.join(rest),
            Err(_) => path.to_owned(),
        }
    }

    /// The part of `path` below the store, under either of the store's names.
    pub(crate) fn relative<'a>(&self, path: &'a Path) -> Option<&'a Path> {
        let on_disk = path.strip_prefix(&self.physical);
        on_disk.or_else(|_| path.strip_prefix(&self.logical)).ok()
    }
}
