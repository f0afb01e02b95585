//! How commands find a running mount and talk to it.
//!
//! Each daemon has a record and a Unix socket in its user's [`Registry`]. A command looks the mount
//! up there, connects a [`Client`], and sends one [`Request`] for each line of JSON.

mod client;
mod path_format;
mod protocol;
mod record;
mod registry;
mod resolve;
mod socket;
mod wire;

pub(crate) use client::Client;
pub(crate) use protocol::{Cleared, Reply, Report, Request};
pub(crate) use record::{BackendKind, MountRecord};
pub(crate) use registry::{Claim, Registry};
pub(crate) use resolve::{real_repo, resolve, view_around};
pub(crate) use socket::{Connection, Listener};
