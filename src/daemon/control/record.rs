//! What the registry knows of one mount.

use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::path_format;
use crate::sys::{mounts, proc};
use crate::view::{Placement, symlink_farm};

/// How long a daemon that is on its way out gets to end.
pub(super) const EXIT_TIMEOUT: Duration = Duration::from_secs(5);

/// What shows the view.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum BackendKind {
    /// A FUSE mount, under the access policy
    #[default]
    Fuse,
    /// Symbolic links, for machines without FUSE; no policy applies to reads
    Links,
}

/// One mount.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct MountRecord {
    #[serde(with = "path_format")]
    pub(crate) point: PathBuf,
    #[serde(with = "path_format")]
    pub(crate) repo: PathBuf,
    #[serde(default)]
    pub(crate) in_place: bool,
    pub(crate) pid: u32,
    pub(crate) backend: BackendKind,
    /// Made by `exec`, and gone when the last command that uses it ends.
    pub(crate) transient: bool,
    /// False if the daemon died without unmounting.
    #[serde(skip)]
    pub(crate) alive: bool,
}

impl MountRecord {
    pub(crate) fn placement(&self) -> Placement {
        Placement {
            point: self.point.clone(),
            in_place: self.in_place,
        }
    }

    /// The place in the repository that `path` shows, or its root for the rest of the view.
    pub(crate) fn in_repo(&self, path: &Path) -> PathBuf {
        let inside = path.strip_prefix(self.point.join("root")).ok();
        let inside = inside.filter(|_| !self.in_place).unwrap_or(Path::new(""));
        self.repo.components().chain(inside.components()).collect()
    }

    /// Whether the daemon has been killed, and has yet to let go of everything.
    pub(crate) fn is_dying(&self) -> bool {
        proc::Status::of(self.pid).is_some_and(|status| status.is_dying())
    }

    /// Gives a daemon that is on its way out a moment to end, so that it holds no lock any more.
    pub(crate) fn wait_for_end(&self) {
        proc::wait_for_exit(self.pid, EXIT_TIMEOUT);
    }

    /// Whether a dead daemon has left its view behind.
    pub(super) fn has_remains(&self) -> bool {
        match self.backend {
            BackendKind::Fuse => mounts::mounted_at(&self.point).is_some_and(|m| m.is_turnkey),
            BackendKind::Links => symlink_farm::has_links(&self.point),
        }
    }
}
