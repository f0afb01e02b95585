//! The composed tree, its inodes and its gate.

mod attr;

pub(crate) use attr::{Attr, Ino, Stat};
