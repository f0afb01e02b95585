//! What a view is made from.

use std::path::PathBuf;
use std::sync::Arc;

use crate::view::Placement;
use crate::view::backend::{ChangeBarrier, SaveHook};

/// How much the kernel may keep.
#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Cache {
    /// Cells are cached, and each path in root/ is checked against the repository
    Safe,
    /// root/ is cached too, which is fast, but right only if you work on one side of the view
    Full,
    /// Every operation goes to the policy
    None,
}

/// What is mounted where.
#[derive(Debug, Clone)]
pub(crate) struct Options {
    /// Absolute, with no symbolic link in it.
    pub(crate) repo: PathBuf,
    pub(crate) placement: Placement,
    pub(crate) cache: Cache,
    pub(crate) allow_other: bool,
    /// How many bytes of memory preloading may fill at a time.
    pub(crate) preload_limit: u64,
    /// Whether the process exits once the view is unmounted.
    pub(crate) ends_process: bool,
}

/// The view's calls to the rest of the daemon.
pub(crate) struct Hooks {
    pub(crate) saved: SaveHook,
    pub(crate) barrier: ChangeBarrier,
    /// The view cannot go on: it was unmounted from outside, or one of its threads has died.
    pub(crate) ended: Arc<dyn Fn() + Send + Sync>,
}
