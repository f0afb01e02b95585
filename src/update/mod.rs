//! The update loop: watch, evaluate, build, switch.
//!
//! [`watch`] notes each change in [`pending_changes`], which shuts the gates at once. When a burst
//! of changes is over, the [`update_loop`] takes them up as one [`round`]. The [`scheduler`] holds
//! the rules for what happens next, the [`planner`] starts that work as [`tasks`], the [`switcher`]
//! shows the results, and the [`publisher`] shows the states.
//!
//! The loop is one async task, and owns all of its state. Only [`pending_changes`] and the watcher
//! are shared with other threads.

mod build;
mod catalog;
mod debounce;
mod dependencies;
mod deployed;
mod digest;
mod evaluation_batch;
mod evaluations;
mod event;
mod explanation;
mod handle;
mod input_roots;
mod job;
mod once;
mod options;
mod pending_changes;
mod planner;
mod publisher;
mod round;
mod scan;
mod scanner;
mod scheduler;
mod settings;
mod step_runs;
mod switcher;
mod target;
mod tasks;
mod update_loop;
mod updater;
mod waiters;
mod watch;
mod work;

pub(crate) use event::Event;
pub(crate) use explanation::{Dependency, explain};
pub(crate) use handle::{Handle, Hold};
pub(crate) use job::blocking;
pub(crate) use once::{Outcome, build_cells, once};
pub(crate) use options::Options;
pub(crate) use settings::no_such_cell;
pub(crate) use updater::Updater;
