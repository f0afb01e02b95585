//! What a policy is asked, what it can answer, and the trait that joins the two.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// Resource temporarily unavailable.
pub const EAGAIN: i32 = 11;
/// Device or resource busy.
pub const EBUSY: i32 = 16;

pub(super) const DEFAULT_TIMEOUT: Duration = Duration::from_secs(300);

/// What kind of file an operation is about.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum FileClass {
    /// The repository under `root/`, and the output directories.
    SourcePassthrough,
    /// A dependency, or the toolchain's programs.
    CellContent {
        /// The cell's name.
        cell: String,
    },
    /// A file that the layout generates, such as `.buckconfig`.
    VirtualGenerated,
    /// The top of the mount, and `external/` itself.
    VirtualDirectory,
    /// What was changed in a cell after `turnkey edit`.
    EditLayer {
        /// The cell's name.
        cell: String,
    },
}

impl FileClass {
    /// Whether no update can make this file stale. Only cell content is subject to updates.
    #[must_use]
    pub fn is_always_accessible(&self) -> bool {
        !matches!(self, Self::CellContent { .. })
    }
}

/// Where a cell, or the whole mount, stands in an update.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum SystemState {
    /// The cell matches the files that define it.
    Settled,
    /// A watched file changed. Steps run, and Nix evaluates.
    Syncing,
    /// The new content is being built or fetched.
    Building,
    /// The view is switching to the new content.
    Transitioning,
    /// The update failed, and the last good content is kept.
    Error,
}

impl SystemState {
    /// Whether an update is under way.
    #[must_use]
    pub fn is_updating(&self) -> bool {
        matches!(self, Self::Syncing | Self::Building | Self::Transitioning)
    }
}

impl fmt::Display for SystemState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}"))
    }
}

/// What the caller is doing.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum OperationType {
    /// Finding a name in a directory.
    Lookup,
    /// Reading attributes, extended ones included.
    Getattr,
    /// Reading a file's content.
    Read,
    /// Listing a directory.
    Readdir,
    /// Reading a symbolic link.
    Readlink,
    /// Opening a file.
    Open,
    /// Opening a directory.
    Opendir,
    /// Changing a file's content or attributes.
    Write,
    /// Making a name: a file, a directory, a link, or the target of a rename.
    Create,
    /// Removing a name, or renaming it away.
    Unlink,
}

/// What happens to an operation.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PolicyDecision {
    /// It goes ahead.
    Allow,
    /// It waits until the state changes, and the policy is then asked again.
    Block {
        /// After this long in all, it fails with `ETIMEDOUT`.
        timeout: Duration,
    },
    /// It fails at once.
    Deny {
        /// The error that the caller sees.
        errno: i32,
    },
    /// It goes ahead on the old content, and a warning is logged.
    AllowStale,
}

impl PolicyDecision {
    /// Blocks for up to five minutes.
    #[must_use]
    pub fn block() -> Self {
        Self::block_with_timeout(DEFAULT_TIMEOUT)
    }

    /// Blocks for up to `timeout`.
    #[must_use]
    pub fn block_with_timeout(timeout: Duration) -> Self {
        Self::Block { timeout }
    }

    /// Denies with [`EAGAIN`].
    #[must_use]
    pub fn eagain() -> Self {
        Self::Deny { errno: EAGAIN }
    }

    /// Denies with [`EBUSY`].
    #[must_use]
    pub fn ebusy() -> Self {
        Self::Deny { errno: EBUSY }
    }
}

/// Decides what happens to each operation.
pub trait AccessPolicy: Send + Sync {
    /// Decides one operation. It runs on the threads that answer the kernel, so it must be quick
    /// and must not touch the view.
    fn check(&self, class: &FileClass, state: SystemState, op: OperationType) -> PolicyDecision;

    /// A short name for logs and `turnkey status`.
    fn name(&self) -> &'static str;

    /// One line on what the policy is for.
    fn description(&self) -> &'static str;

    /// Whether the policy must see every operation, which turns the kernel's caches off.
    ///
    /// Return `false` if it allows everything in a Settled cell and outside the cells, and treats
    /// all operations alike. It is then asked only about [`OperationType::Getattr`] on the
    /// directories of cells that are not Settled, which every path into them has to pass.
    fn needs_every_operation(&self) -> bool {
        true
    }
}

/// A policy chosen at run time.
pub type BoxedPolicy = Box<dyn AccessPolicy>;
