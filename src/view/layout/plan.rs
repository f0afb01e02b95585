//! What a layout adds to a mount.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use super::Guards;
use crate::config::{CellName, Patterns};
use crate::view::backend::CheckoutFile;

/// What stands in the mount besides the repository and the cells.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Plan {
    /// The generated files, by their path from the top of the mount. Some lie in a directory.
    pub(crate) files: BTreeMap<PathBuf, Vec<u8>>,
    pub(crate) guards: Guards,
    /// What a tool must find in the checkout, by its path from the repository's root.
    pub(crate) checkout_files: BTreeMap<PathBuf, CheckoutFile>,
    /// The configuration's `outputs`, and the layout's.
    pub(crate) outputs: BTreeSet<String>,
    pub(crate) exclude: Patterns,
    /// The cells that are to get [`DEFAULT_BUILD_FILE`](super::DEFAULT_BUILD_FILE).
    pub(crate) need_build_file: Vec<CellName>,
}
