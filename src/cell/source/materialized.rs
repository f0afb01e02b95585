//! A cell that has been made, or found, in the store.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use super::patch::Patch;
use super::snapshot::Directory;
use super::{Effective, Provenance};
use crate::cell::lockfile as packages;
use crate::cell::store::{Borrowed, Lock};
use crate::cell::tree::{Links, Tree};
use crate::config::{Cell, Symlinks};
use crate::error::Result;

/// A cell's tree in the store. `gc` leaves it alone while this value lives; [`Store::pin`] keeps
/// it for longer.
#[derive(Debug)]
pub(crate) struct Materialized {
    /// Never changes. For a lockfile cell it lacks the packages; see [`Materialized::index`].
    pub(crate) root: PathBuf,
    pub(crate) provenance: Provenance,
    pub(crate) warnings: Vec<String>,
    /// The tree in memory, if the cell is a plain copy of a local directory.
    pub(super) snapshot: Option<Arc<Directory>>,
    pub(super) borrowed: Borrowed,
    pub(super) _lease: Lock,
}

impl Materialized {
    /// Indexes the cell into the new file `index`, as the successor of `previous`.
    pub(crate) fn index(&self, previous: Option<&Tree>, index: &Path) -> Result<Tree> {
        self.index_until(previous, index, &AtomicBool::new(false))
    }

    /// Like [`Self::index`], but fails soon after `cancel` is set.
    pub(crate) fn index_until(
        &self,
        previous: Option<&Tree>,
        index: &Path,
        cancel: &AtomicBool,
    ) -> Result<Tree> {
        if let Some(snapshot) = &self.snapshot {
            let origin = |path: &Path| match path.parent() {
                Some(_) => self.borrowed.real_path(&self.root, path),
                None => Some(self.root.clone()),
            };
            return Tree::from_outline(&**snapshot, origin, previous, index);
        }
        match self.provenance.effective {
            Effective::Lockfile { .. } => packages::index(&self.root, previous, index),
            _ => Tree::build_until(&self.root, Links::Keep, previous, index, cancel),
        }
    }

    pub(super) fn of_lockfile(built: packages::Built, cell: &Cell, patches: &[Patch]) -> Self {
        let notes = built.entry.notes;
        let mut warnings = notes.warnings;
        warnings.extend(patches.iter().flat_map(Patch::warnings));
        let provenance = Provenance {
            declared: cell.source.clone(),
            effective: Effective::Lockfile {
                ecosystem: built.summary.ecosystem.to_owned(),
                packages: built.summary.packages,
                hash: built.summary.hash,
            },
            identity: built.identity,
            patches: patches.iter().map(|patch| patch.record.clone()).collect(),
            root: ".".to_owned(),
            symlinks: Some(Symlinks::Keep),
            symlink_level: notes.symlink_level,
            materializer: packages::DRAFT_VERSION,
        };
        Self {
            root: built.entry.tree,
            provenance,
            warnings,
            snapshot: None,
            borrowed: built.entry.borrowed,
            _lease: built.entry.lease,
        }
    }
}
