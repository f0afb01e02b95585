//! How commands find a running mount and talk to it.

mod client;
mod process;
mod protocol;
mod registry;
mod resolve;
mod socket;
mod wire;

pub(crate) use client::Client;
pub(crate) use process::{descends_from, ignores};
pub(crate) use protocol::{Cleared, Reply, Report, Request};
pub(crate) use registry::{BackendKind, Claim, Record, Registry};
pub(crate) use resolve::{real_repo, resolve, view_around};
pub(crate) use socket::{Connection, Listener};
