//! Steps: commands that generate files, and run again exactly when what they observed has changed.
//!
//! A step declares its inputs and outputs, which links the steps into a `graph`. `schedule` takes
//! that graph in order, and a `runner` brings each step up to date:
//!
//! 1. `stale` compares the `record` of the step's last run with the repository.
//! 2. If they differ, `execute` runs the command in a private FUSE mount, its `view`. The view
//!    traces every read and sends every write to a directory outside the repository, the *stage*.
//! 3. `verify` checks the result against the declaration, and `publish` moves it into place.
//!
//! A *probe* is a lookup of a path that is not then opened, such as `test -e`. Probes and directory
//! listings need no declaration, but they are recorded too.

mod command;
mod content;
mod disk;
mod environment;
mod execute;
mod graph;
mod journal;
mod mode;
mod publish;
mod record;
mod request;
mod rounds;
mod runner;
mod schedule;
mod scope;
mod sources;
mod stale;
mod steps;
mod verify;
mod view;
mod watch;
mod workspace;

pub(crate) use graph::Names;
pub(crate) use request::{Outcome, Report, Request};
pub(crate) use steps::{Standing, Steps};
