//! The nodes that the kernel knows, and the descriptors and watches that the daemon keeps for them.

mod handle;
mod handles;
mod inode_table;
mod key;
mod node;
mod shown;
mod watches;

pub(crate) use handle::{Access, Handle};
pub(crate) use inode_table::{InodeTable, SharedTable};
pub(crate) use key::{EXTERNAL, Key, TOP};
pub(crate) use node::{Area, Body, Link, Name, Node};
pub(crate) use shown::{EXTERNAL_NAME, ROOT_NAME, Shown};
pub(crate) use watches::Watches;
