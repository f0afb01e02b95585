//! The repository, less what no step may see.

use std::path::{Path, PathBuf};

use super::disk::Disk;
use crate::config::Patterns;
use crate::error::Result;
use crate::sys::mounts;

/// All paths here start at the repository's root.
pub(super) struct Sources {
    pub(super) disk: Disk,
    /// Where a mount in place shows the cells. A step finds its own cells there.
    pub(super) cells_dir: PathBuf,
    exclude: Patterns,
    /// Turnkey's mounts and data, where they lie inside the repository. They are never touched:
    /// a mount could be waiting for the very step that reads it.
    reserved: Vec<PathBuf>,
}

impl Sources {
    pub(super) fn open(
        root: &Path,
        exclude: &Patterns,
        cells_dir: &Path,
        data: &Path,
    ) -> Result<Self> {
        let mut reserved = vec![cells_dir.to_owned()];
        for path in mounts::turnkey_directories()
            .iter()
            .map(PathBuf::as_path)
            .chain([data])
        {
            if let Ok(inside) = path.strip_prefix(root) {
                reserved.push(inside.to_owned());
            }
        }
        Ok(Self {
            disk: Disk::new(root)?,
            cells_dir: cells_dir.to_owned(),
            exclude: exclude.clone(),
            reserved,
        })
    }

    pub(super) fn is_excluded(&self, path: &Path) -> bool {
        self.exclude.contains(path)
    }

    /// Whether `path` is, or lies in, one of turnkey's own directories.
    pub(super) fn is_reserved(&self, path: &Path) -> bool {
        self.reserved
            .iter()
            .any(|reserved| path.starts_with(reserved))
    }

    pub(super) fn has_reserved_below(&self, path: &Path) -> bool {
        self.reserved
            .iter()
            .any(|reserved| reserved.starts_with(path))
    }
}
