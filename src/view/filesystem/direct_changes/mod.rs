//! Follows *direct* changes: those made in the repository itself, not through the view.
//!
//! Each directory that the kernel knows has an inotify watch. An event says only where to look:
//! the table and the kernel are then brought in line with what is on disk.

mod event;
mod expected;
mod reconciler;
mod repo_watcher;
mod rescanner;
mod translate;

pub(crate) use event::NameChange;
pub(crate) use expected::{ExpectedEvents, Operation};
pub(crate) use reconciler::Reconciler;
pub(crate) use repo_watcher::RepoWatcher;
pub(crate) use rescanner::Rescanner;
