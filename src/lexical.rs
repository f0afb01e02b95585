//! Paths as text, without a look at the disk.

use std::path::{Component, Path, PathBuf};

/// Removes `.` and `..`, as Nix does.
pub(crate) fn normalise(path: &Path) -> PathBuf {
    let mut normal = PathBuf::new();
    for part in path.components() {
        match part {
            Component::ParentDir => _ = normal.pop(),
            other => normal.push(other),
        }
    }
    normal
}
