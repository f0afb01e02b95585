//! The composed tree, its inodes and its gate.
