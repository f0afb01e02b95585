//! How commands find a running mount and talk to it.

mod registry;
mod resolve;

pub(crate) use registry::{Record, records};
pub(crate) use resolve::resolve;
