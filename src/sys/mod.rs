//! The operating system, in one place. Nothing here knows about cells, Nix or the view.

pub(crate) mod dirs;
pub(crate) mod lexical;
pub(crate) mod memory;
pub(crate) mod process_group;
pub(crate) mod programs;
pub(crate) mod signature;
pub(crate) mod text;
pub(crate) mod versioned;
