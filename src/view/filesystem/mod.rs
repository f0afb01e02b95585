//! The tree that a mount shows, with its inodes and its gate. It knows nothing of `fuser`.
//!
//! A *node* is an inode that the kernel knows. It stands for a file on *disk* (a source, an output
//! or an edit), or for an *indexed* entry of a cell or of the generated files.
//!
//! The kernel keeps most answers for ever, so every change that it did not make itself must reach
//! it as an invalidation: a [`switch`], a change made directly in the repository
//! ([`direct_changes`]), or a cell leaving Settled ([`gate`]). An invalidation raises no inotify
//! event, so [`events`] raises those.
//!
//! [`View`] puts the parts together. Locks are taken in this order: the edit lock, the expected
//! events, the inode table, the states. No invalidation that can wait for a request is sent while
//! one of them is held.

mod attr;
mod direct_changes;
mod disk;
mod events;
mod gate;
mod kernel;
mod kernel_cache;
mod options;
mod preload;
mod read;
mod stat;
mod switch;
mod table;
#[cfg(test)]
mod tests;
mod view;
mod write;

pub(crate) use attr::{Attr, Found, Ino, Lookup};
pub(crate) use events::stub;
pub(crate) use gate::{Admission, Subject};
pub(crate) use kernel::{Kernel, NameDrop, Syscall};
pub(crate) use options::{Cache, Hooks, Options};
pub(crate) use stat::Stat;
pub(crate) use view::View;
pub(crate) use write::{AttrChange, Caller, NewNode, Write};
