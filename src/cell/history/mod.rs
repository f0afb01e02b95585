//! The generations of a mount point, and the indexes and garbage collector roots behind them.
//!
//! ```text
//! mounts/REPOSITORY/MOUNT/      both named by a hash of their path
//!   history.json                the log; changed only under an exclusive lock on `lock`
//!   owner                       locked by the running mount
//!   repository                  a link to it
//!   trees/ID/                   one build: its indexes, its roots, and content that we made
//!   outputs/NAME/
//! ```

mod collect;
mod directory;
mod log;
mod owner;
mod sweep;
mod workdir;

pub(crate) use collect::Collector;
pub(crate) use directory::History;
pub(crate) use log::{BuildRecord, Generated, Generation, Log};
pub(crate) use owner::Owner;
pub(crate) use workdir::Workdir;
