//! A request, as the policy sees it.

use std::time::{Duration, Instant};

use crate::policy::{Access, FileClass, OperationType};
use crate::view::filesystem::attr::Ino;

/// An operation, the node that it is on (for a name, its directory), and who asks.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Subject {
    pub(crate) pid: u32,
    pub(crate) ino: Ino,
    pub(crate) operation: OperationType,
}

/// What a request for a generated file waits for. The policy always allows such a request.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Awaited {
    /// The files that follow from a saved setting.
    Layout,
    /// That, and every update for which the policy blocks a cell.
    Updates,
    /// The raising of this many events, by which Buck2's daemon learns of those updates.
    Events(u64),
}

/// A request that the policy is asked about, again and again while it is held.
pub(crate) struct Ticket {
    pub(super) subject: Subject,
    pub(super) class: FileClass,
    /// The node is no longer part of its cell's tree, and is served even if the cell is gone.
    pub(super) has_left_cell: bool,
    /// What the caller's environment says, once that has been read.
    pub(super) access: Option<Access>,
    pub(super) since: Instant,
    pub(super) timeout: Duration,
    /// The number of state changes when the policy was last asked.
    pub(super) asked_at: u64,
    /// The caller's system call has been restarted once, and the kernel would not do so again.
    pub(super) was_restarted: bool,
    pub(super) awaits: Option<Awaited>,
}

impl Ticket {
    pub(super) fn new(subject: Subject, class: FileClass, has_left_cell: bool) -> Self {
        Self {
            subject,
            class,
            has_left_cell,
            access: None,
            since: Instant::now(),
            timeout: Duration::ZERO,
            asked_at: 0,
            was_restarted: false,
            awaits: None,
        }
    }

    pub(super) fn cell(&self) -> Option<&String> {
        match &self.class {
            FileClass::CellContent { cell } | FileClass::EditLayer { cell } => Some(cell),
            _ => None,
        }
    }
}
