//! From a list of files to a path in the Nix store.
//!
//! A store path is named after the SHA-256 of its NAR, Nix's archive format. `nar` streams a
//! [`Listing`] as one, `read` reads the files for it, and `cache` remembers the hash. `store` sends
//! the archive over a `connection`, which speaks the daemon's `protocol` through a `transport`.

mod cache;
mod connection;
mod listing;
mod nar;
mod protocol;
mod read;
mod store;
mod transport;

pub(super) use listing::Listing;
pub(crate) use store::{Imported, add_roots, import_directory};
pub(super) use store::{import, store_dir, store_path};
