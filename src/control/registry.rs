//! The list of a user's mounts.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::stored;

const VERSION: u32 = 1;

/// One mount.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Record {
    pub(crate) point: PathBuf,
    pub(crate) repo: PathBuf,
    pub(crate) pid: u32,
}

impl Record {
    /// The place in the repository that `path` shows, or its root for the rest of the view.
    pub(crate) fn in_repo(&self, path: &Path) -> PathBuf {
        let inside = path.strip_prefix(self.point.join("root"));
        let inside = inside.unwrap_or(Path::new(""));
        self.repo.components().chain(inside.components()).collect()
    }
}

/// This user's mounts.
pub(crate) fn records() -> Result<Vec<Record>> {
    let directory = format!("/tmp/turnkey-{}", rustix::process::geteuid().as_raw());
    let entries = std::fs::read_dir(directory).into_iter().flatten().flatten();
    let read = |entry: std::fs::DirEntry| stored::read_json(&entry.path(), VERSION).ok()?;
    Ok(entries.filter_map(read).collect())
}
