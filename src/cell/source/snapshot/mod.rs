//! `path` cells: copies of a local tree, at a cost that follows the change and not the tree.
//!
//! A [`Scope`] says which files belong to the cell. A [`Snapshot`] keeps them in memory as a tree of
//! digests. For a large tree it also follows inotify, so that an update looks only at the paths that
//! changed, and the new store entry borrows each unchanged directory from an earlier entry.

mod changes;
mod directory;
mod layering;
mod scan;
mod scope;
mod state;
#[cfg(test)]
mod tests;

pub(super) use directory::Directory;
pub(super) use scope::Scope;
pub(super) use state::Snapshot;
