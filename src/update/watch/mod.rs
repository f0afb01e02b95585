//! Which files matter to what, and noticing when they change.

mod digest;
mod files;
mod inotify;
mod poll;
mod rules;
mod survey;

pub(super) use digest::{Hashes, digest_of};
pub(super) use inotify::Watcher;
pub(super) use rules::Router;
pub(super) use survey::{Sight, Subject, Survey};
