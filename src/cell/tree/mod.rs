//! An immutable directory tree, and the index that says what is in it and since when.
//!
//! Store files all have the same mtime, and a rebuilt cell has new inodes throughout, so neither
//! tells a build tool what changed. The index does: each entry has a digest of its content and a
//! [`Stamp`], the time at which that content came to that path. The view makes inode numbers and
//! mtimes from stamps. The index is mapped, not loaded, so opening a tree is instant.

mod assembly;
mod build;
pub(super) mod cancel;
mod diff;
mod draft;
mod format;
mod index;
mod links;
mod outline;
mod part;
mod scan;
mod stamp;
#[cfg(test)]
mod tests;

pub(crate) use crate::nix::StoreDir;
pub(crate) use assembly::Assembly;
pub(crate) use diff::{Change, diff};
pub(crate) use format::{Digest, Kind, digest_bytes, digest_directory, digest_file};
pub(crate) use index::{Entry, Tree};
pub(crate) use links::Links;
pub(crate) use outline::{Outline, Outlined};
pub(crate) use part::Part;
pub(crate) use stamp::Stamp;
