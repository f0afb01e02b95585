//! What a layout is made from.

use std::collections::BTreeMap;
use std::path::Path;

use crate::cell::tree::Tree;
use crate::config::{CellName, Config};
use crate::error::Error;
use crate::view::Placement;

/// A repository, its cells, and where they are mounted.
#[derive(Clone)]
pub(crate) struct Project<'a> {
    pub(crate) repo: &'a Path,
    pub(crate) config: &'a Config,
    pub(crate) placement: &'a Placement,
    /// Every cell, with its tree if it has been built.
    pub(crate) cells: BTreeMap<CellName, Option<&'a Tree>>,
}

impl Project<'_> {
    /// The mount point, from the repository's root. Only a mount in place has such a path.
    pub(super) fn cells_dir(&self) -> &Path {
        let point = &self.placement.point;
        point.strip_prefix(self.repo).unwrap_or(point)
    }
}

/// The error for a cell whose name `tool` cannot use.
pub(super) fn forbidden_name(name: &CellName, tool: &str, why: &str) -> Error {
    Error::usage(format!("{tool} cannot have a cell named `{name}`: {why}"))
        .hint("rename the cell, or set `layout = \"plain\"` in turnkey.toml")
}
