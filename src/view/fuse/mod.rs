//! The adapter between the kernel and the view's [`filesystem`](super::filesystem).
//!
//! A [`session`] mounts and reads requests on a few [`workers`]. The [`adapter`] takes each request
//! past the gate, and the [`connection`] carries the view's notifications the other way.

mod adapter;
pub(crate) mod attr;
mod connection;
mod mount;
mod reply;
mod requests;
pub(crate) mod session;
mod syscall_thread;
mod workers;

pub(crate) use mount::Mount;
pub(crate) use session::check_device;

pub(crate) use crate::view::filesystem::{Cache, Hooks, Options};
