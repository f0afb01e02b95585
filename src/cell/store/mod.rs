//! The embedded store: immutable trees under the XDG data directory.
//!
//! ```text
//! format.json           the version of this layout
//! objects/ab/cdef…      each distinct file once, named by its hash
//! entries/ID/tree/      a tree of hard links to objects, and of directories borrowed from entries
//! entries/ID/entry.json what is known about it
//! packages/ID/          the packages of lockfile cells
//! pins/KEY              links to the links that keep entries alive
//! tmp/                  work in progress
//! ```
//!
//! A writer holds a shared lock on the store's directory, and a reader one on the entry's. Objects
//! and `tmp` are swept only under the exclusive lock, and an entry is removed only under its own.

mod borrowed;
mod entry;
mod gc;
mod identity;
mod layout;
mod limits;
mod lock;
mod manifest;
mod object;
mod packages;
mod plain;
#[cfg(test)]
mod tests;
mod transaction;
mod verify;

pub(crate) use borrowed::Borrowed;
pub(crate) use entry::Entry;
pub(crate) use gc::Collected;
pub(crate) use identity::Identity;
pub(crate) use layout::Store;
pub(crate) use limits::{
    MAX_BYTES, MAX_DEPTH, MAX_ENTRIES, MAX_PATH_BYTES, Totals, check_total_size, too_many_bytes,
    too_many_entries,
};
pub(crate) use lock::Lock;
pub(crate) use manifest::{Manifest, Node, ResolveError};
pub(crate) use object::Blob;
pub(crate) use packages::Packages;
pub(crate) use transaction::Transaction;
pub(crate) use verify::Check;

use layout::VERSION;
