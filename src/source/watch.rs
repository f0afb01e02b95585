//! Which files a cell is made from.

use std::path::{Path, PathBuf};

/// What one cell watches, besides `turnkey.toml` and its Nix code. All paths are absolute, and
/// those of a `path` cell may lie outside the repository.
#[derive(Clone, Default)]
pub(crate) struct Watch {
    directories: Vec<PathBuf>,
}

impl Watch {
    /// The existing directories to watch, each without what is below it. Make a new `Watch` at
    /// the start of every update of the cell: a new directory in the set is itself a change.
    pub(crate) fn directories(&self) -> &[PathBuf] {
        &self.directories
    }

    /// Whether a change to the file or directory `path` may change the cell. Ask after the change.
    pub(crate) fn concerns(&self, path: &Path) -> bool {
        path.parent()
            .is_some_and(|parent| self.directories.iter().any(|d| d == parent))
    }
}
