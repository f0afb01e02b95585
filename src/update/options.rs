//! What a mount was asked for.

use std::path::PathBuf;

use crate::policy::Access;
use crate::view::Placement;

#[derive(Debug, Clone)]
pub(crate) struct Options {
    /// Absolute, with no symbolic link in it.
    pub(crate) repo: PathBuf,
    /// Each mount point has a history of its own.
    pub(crate) placement: Placement,
    pub(crate) allow_steps: bool,
    /// The flags, then the variables as `mount` saw them.
    pub(crate) access: Access,
}
