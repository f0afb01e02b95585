//! Which files matter to what, and noticing when they change.
//!
//! The [`Watcher`] and the view report changed paths to the [`Router`], which looks each one up in
//! the current [`Rules`] and marks the targets that it concerns.

mod contradictions;
mod file_set;
mod observed;
mod poll;
mod router;
mod rules;
mod watcher;

pub(super) use file_set::FileSet;
pub(super) use observed::{Observed, WatchedTrace};
pub(super) use poll::snapshot;
pub(super) use router::Router;
pub(super) use rules::{Declared, Rules, StepRules};
pub(super) use watcher::Watcher;
