//! What the mount shows to Buck2 alone.
//!
//! Buck2 reads its list of cells at the start of every command, and a warm daemon may read nothing
//! else. So that file is made for each of Buck2's lookups, from the cells that the policy refuses
//! at that moment. The [gate](super::Gate) holds Buck2 there while an update is on its way.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use parking_lot::Mutex;

use crate::config::CellName;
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

/// Changes whenever a Buck2 daemon may have lost, or never got, its watches on a cell.
pub(super) struct Buck2Epoch {
    /// A daemon that outlives a mount has lost them all.
    mounted: SystemTime,
    /// The cells that Buck2 was last refused, and the number of changes so far.
    state: Mutex<(BTreeSet<CellName>, u64)>,
}

impl Buck2Epoch {
    pub(super) fn new() -> Self {
        Self {
            mounted: SystemTime::now(),
            state: Mutex::default(),
        }
    }

    /// Notes that a request of Buck2's has failed at the gate. Its watcher skips such a directory.
    pub(super) fn advance(&self) {
        self.state.lock().1 += 1;
    }

    /// The epoch for a command that is refused these cells. An earlier one never comes back.
    pub(super) fn with_refused(&self, refused: &BTreeSet<CellName>) -> String {
        let (last_refused, count) = &mut *self.state.lock();
        if last_refused != refused {
            last_refused.clone_from(refused);
            *count += 1;
        }
        format!("{:?} {count}", self.mounted)
    }
}
