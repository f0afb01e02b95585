//! What the update loop hands to whatever shows the view: a FUSE mount or a tree of links.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::cell::edit::Layer;
use crate::cell::tree::Tree;
use crate::config::CellName;
use crate::config::Patterns;
use crate::error::Result;
use crate::policy::OperationType;
use crate::view::layout::Guards;

/// Everything in the view besides the repository itself, at one moment.
#[derive(Clone, Default)]
pub(crate) struct Composition {
    /// The cells that have been built. [`CellName::toolchain`] is the content of `bin/`.
    pub(crate) cells: BTreeMap<CellName, Arc<Tree>>,
    /// The layout's files. The entries of its root stand at the top of the view.
    pub(crate) generated: Option<Arc<Tree>>,
    /// Writable directories at the top of the view, and the existing directories behind them.
    pub(crate) outputs: BTreeMap<String, PathBuf>,
    /// What is hidden from `root/`.
    pub(crate) exclude: Patterns,
    /// What a tool must find at a fixed name in the checkout, by its path from the repository's
    /// root. Only a mount in place has any.
    pub(crate) checkout_files: BTreeMap<PathBuf, CheckoutFile>,
    /// The generated files at which a build tool meets the access policy.
    pub(crate) guards: Guards,
}

/// A generated file in the checkout. Git does not see it, it never replaces a file of the user's,
/// and it goes when the mount does.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum CheckoutFile {
    Text(Vec<u8>),
    /// A symbolic link with this target.
    Link(PathBuf),
}

/// A caller that the policy is holding.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Blocked {
    pub(crate) cell: Option<String>,
    pub(crate) pid: u32,
    pub(crate) command: String,
    pub(crate) operation: OperationType,
    pub(crate) seconds: f64,
}

/// Told of each change made through the view before it returns to its caller. The path is
/// relative to the repository, and may be a directory that was renamed or removed.
pub(crate) type SaveHook = Arc<dyn Fn(&Path) + Send + Sync>;

/// Returns once every earlier change to the repository has shut the gates that it concerns. It is
/// called for each path that enters a mount in place under a strict policy, so it must be cheap
/// when nothing has changed.
pub(crate) type ChangeBarrier = Arc<dyn Fn() + Send + Sync>;

/// Shows compositions. Every method may block, so none is called on an async thread.
///
/// `Checkout` wraps the real backend, and must forward every method, those with a default too.
pub(crate) trait Backend: Send + Sync {
    /// Does the slow part of showing `next` while its cells are still Building. The new trees
    /// have not been sealed yet, and `next` may never be shown.
    fn prepare(&self, _next: &Composition) -> Result<()> {
        Ok(())
    }

    /// Shows `next`, all at once. Its trees are sealed, and each cell whose tree changes or goes
    /// is Transitioning until this returns. On an error the view is as it was.
    fn switch(&self, next: &Composition) -> Result<()>;

    /// Returns once the view shows every earlier switch and every earlier change made beside it,
    /// and watchers on the view have their events. No cell may be Transitioning.
    fn flush(&self) {}

    /// Puts back what has been deleted from the mount point or the checkout, as by `git clean`.
    fn repair(&self) {}

    /// Says whether updates are being held back. It is also called when the policy has changed.
    fn set_updates_held(&self, _held: bool) {}

    fn blocked(&self) -> Vec<Blocked> {
        Vec::new()
    }

    /// The edits that lie over cells.
    fn edits(&self) -> BTreeMap<CellName, Arc<Layer>> {
        BTreeMap::new()
    }

    /// Lays edits over a cell, or takes them away.
    fn set_edits(&self, _cell: &CellName, _layer: Option<Arc<Layer>>) {}

    /// Frees blocked callers and takes the view away, even if it is in use.
    fn unmount(&self) -> Result<()>;
}
