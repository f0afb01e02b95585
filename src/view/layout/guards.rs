//! Where a build tool meets the access policy.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use super::buck2::CellsConfig;
use crate::config::CellName;

/// The generated files at which a build tool meets the access policy.
///
/// Buck2 and Bazel keep what they have read in a server, so a build may never touch a cell. But
/// each looks at these files whenever a build starts. Paths start at the top of the mount.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Guards {
    /// Directories that the gate treats as a part of a cell.
    pub(crate) directories: BTreeMap<PathBuf, CellName>,
    /// The file that lists the cells for Buck2.
    pub(crate) buck2: Option<Arc<CellsConfig>>,
}
