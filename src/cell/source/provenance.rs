//! What was asked for, and what that turned out to be.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::git::Commit;
use super::patch::AppliedPatch;
use crate::cell::lockfile;
use crate::cell::store::{Identity, Store};
use crate::config::{Source, Symlinks};
use crate::error::Result;

/// Says exactly what a cell in the embedded store holds.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Provenance {
    pub(crate) declared: Source,
    pub(crate) effective: Effective,
    pub(crate) identity: Identity,
    /// In the order in which they were applied.
    pub(crate) patches: Vec<AppliedPatch>,
    /// The directory of the source that became the cell. `.` is its top.
    pub(crate) root: String,
    /// `None` is the default of a Nix cell.
    pub(crate) symlinks: Option<Symlinks>,
    /// The actual level, or `None` if the cell holds an absolute link.
    pub(crate) symlink_level: Option<u32>,
    pub(crate) materializer: u32,
}

/// What a declared source resolved to. Hashes are in lower-case hexadecimal.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
pub(crate) enum Effective {
    Git {
        commit: String,
        submodules: bool,
    },
    Archive {
        sha256: String,
    },
    Path {
        tree_hash: String,
    },
    Nix {
        store_path: String,
    },
    /// `hash` covers the packages that this machine needs, and where each goes.
    Lockfile {
        ecosystem: String,
        packages: usize,
        hash: String,
    },
}

impl Provenance {
    /// A plain directory with the whole cell, whose entry in the store has the tree `root`.
    pub(crate) fn directory(&self, root: &Path) -> Result<PathBuf> {
        match self.effective {
            Effective::Lockfile { .. } => {
                lockfile::whole_directory(&Store::open()?, &self.identity)
            }
            Effective::Path { .. } => Store::open()?.plain_tree(&self.identity),
            _ => Ok(root.to_owned()),
        }
    }
}

impl Effective {
    /// The source's part of an [`Identity`]. Stored entries are found by this text.
    pub(crate) fn describe(&self) -> String {
        match self {
            Self::Git { commit, submodules } => format!("git {commit} {submodules}"),
            Self::Archive { sha256 } => format!("archive {sha256}"),
            Self::Path { tree_hash } => format!("path {tree_hash}"),
            Self::Nix { store_path } => format!("nix {store_path}"),
            Self::Lockfile {
                ecosystem, hash, ..
            } => format!("lockfile {ecosystem} {hash}"),
        }
    }

    pub(super) fn git(commit: &Commit, submodules: bool) -> Self {
        let commit = commit.to_string();
        Self::Git { commit, submodules }
    }

    pub(super) fn path(tree_hash: String) -> Self {
        Self::Path { tree_hash }
    }

    pub(super) fn nix(output: &Path) -> Self {
        let store_path = output.to_string_lossy().into_owned();
        Self::Nix { store_path }
    }
}
