//! Raises inotify events on the view for changes that did not go through it.
//!
//! An invalidation raises no event, but a system call does. So the daemon repeats each change on
//! its own mount, and answers its own requests with [`stubs`] without applying anything.

mod cookie;
mod event;
mod location;
mod queue;
mod raiser;
mod stubs;

pub(crate) use cookie::{CookieBarrier, is_watchman_cookie};
pub(crate) use event::SyntheticEvent;
pub(crate) use location::Location;
pub(crate) use queue::EventQueue;
pub(crate) use raiser::EventRaiser;
pub(crate) use stubs::{StubLookups, stub, stub_attributes};
