//! The edit layer: changes to a cell, kept in the repository.
//!
//! `.turnkey/edits/CELL/` holds the files that were changed or added, at their own paths. A
//! [journal](journal) beside it lists the paths of the cell that they cover. A covered path with
//! no file was deleted.
//!
//! A repository can hold symbolic links at any of these paths, and none of them is followed.

mod compare;
mod journal;
mod layer;

pub(crate) use compare::Edit;
pub(crate) use layer::{DIRECTORY, Layer};
