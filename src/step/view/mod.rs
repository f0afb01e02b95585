//! A step's private FUSE mount, which records what the step looks at and refuses what it may not do.
//!
//! It has the shape of a composed view: `root/`, `external/` and `bin/`. The step's cells are also
//! in `cells_dir` under `root/`, as in a mount in place, so one command works with both kinds.
//!
//! Only the first lookup, open or listing of a path matters to the trace, and only this step uses
//! the mount. So the kernel may keep every answer, and the step sees one state of each path. That is
//! why it shares only its plumbing with the main filesystem, which must follow changes.

mod adapter;
mod cells;
mod filesystem;
mod handles;
mod nodes;
mod trace;

pub(super) use adapter::Adapter;
pub(super) use cells::VisibleCells;
pub(super) use filesystem::TracedFilesystem;
pub(super) use trace::{Trace, Violation};
