//! The argument of the calls that work on one cell.

use std::path::Path;

use crate::cell::tree::StoreDir;
use crate::config::{Cell, CellName};

/// One cell to work on.
#[derive(Clone, Copy)]
pub(crate) struct Request<'a> {
    pub(crate) name: &'a CellName,
    pub(crate) cell: &'a Cell,
    /// For a Nix cell, its output as Nix spells it. `lookup` does not need it to be built.
    pub(crate) output: Option<(&'a Path, &'a StoreDir)>,
}
