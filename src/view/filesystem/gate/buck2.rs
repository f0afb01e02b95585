//! The names that mean something else to Buck2 than to other programs.

use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;

use crate::view::filesystem::attr::Ino;
use crate::view::filesystem::table::{InodeTable, ROOT_NAME};
use crate::view::layout::CellsConfig;

const ROOT_MARKER: &str = ".buckroot";

/// A name that leads elsewhere for Buck2 than for other programs. The kernel must not cache it.
pub(crate) enum Buck2Name {
    /// The repository's own `.buckroot` in a composed view. It would end Buck2's search for the
    /// project's root below the top of the view, but Git must still see it.
    RootMarker,
    CellsConfig(Arc<CellsConfig>),
}

impl Buck2Name {
    /// Whether `name` could ever be one, under any layout. It takes no lock.
    pub(crate) fn may_be(name: &OsStr) -> bool {
        name == ROOT_MARKER || CellsConfig::FILE_NAMES.iter().any(|own| name == *own)
    }

    pub(super) fn at(table: &InodeTable, parent: Ino, name: &OsStr) -> Option<Self> {
        let config = table.shown.composition.guards.buck2.as_ref()?;
        let path = table.view_path(parent)?.join(name);
        if path == config.path {
            return Some(Self::CellsConfig(Arc::clone(config)));
        }
        let is_marker = path == Path::new(ROOT_NAME).join(ROOT_MARKER);
        (is_marker && !table.shown.placement.in_place).then_some(Self::RootMarker)
    }
}
