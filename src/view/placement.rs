//! Where a mount shows each of its parts.

use std::path::{Path, PathBuf};

use crate::config::CellName;

/// A mount point, and which of the two kinds of mount is there.
///
/// In place, the mount point is the checkout's `cells_dir` and holds `NAME/` and `.bin/`. A
/// composed view holds `root/`, `external/NAME/` and `bin/`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Placement {
    /// Absolute, with no symbolic link in it.
    pub(crate) point: PathBuf,
    pub(crate) in_place: bool,
}

impl Placement {
    /// The directory that lists the cells.
    pub(crate) fn cells(&self) -> PathBuf {
        if self.in_place {
            self.point.clone()
        } else {
            self.point.join("external")
        }
    }

    /// The directory of the toolchain's programs.
    pub(crate) fn bin(&self) -> PathBuf {
        self.cell(&CellName::toolchain())
    }

    pub(crate) fn cell(&self, cell: &CellName) -> PathBuf {
        self.point.join(self.cell_from_top(cell))
    }

    /// The path of a cell, from the mount point.
    pub(crate) fn cell_from_top(&self, cell: &CellName) -> PathBuf {
        match (self.in_place, cell.is_toolchain()) {
            (true, true) => ".bin".into(),
            (true, false) => cell.as_str().into(),
            (false, true) => "bin".into(),
            (false, false) => Path::new("external").join(cell.as_str()),
        }
    }

    /// Where a user of this mount works on the sources of the repository at `repo`.
    pub(crate) fn sources(&self, repo: &Path) -> PathBuf {
        if self.in_place {
            repo.to_owned()
        } else {
            self.point.join("root")
        }
    }
}
