//! Patches: finding a cell's, applying them to a tree in memory, and writing new ones.
//!
//! Where `git apply` and `patch` agree on what a patch does, or on refusing it, so does this. A
//! change that is in a patch and cannot be applied is an error or a warning, never skipped.

mod apply;
mod binary;
#[cfg(test)]
mod differential;
mod file;
mod hunk;
mod names;
mod parse;
mod series;
#[cfg(test)]
mod tests;
mod text;
mod write;

pub(crate) use file::{AppliedPatch, Patch, read_all};
pub(crate) use series::{directory, is_patch, next_path, paths, unused};
pub(crate) use write::{Difference, Side, write};
