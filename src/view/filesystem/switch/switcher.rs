//! Shows another composition, or other edits.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::SystemTime;

use parking_lot::Mutex;

use super::invalidations::Invalidations;
use super::replacement::{self, Replacement};
use crate::cell::edit::Layer;
use crate::cell::tree::Entry;
use crate::config::CellName;
use crate::view::backend::Composition;
use crate::view::filesystem::direct_changes::Rescanner;
use crate::view::filesystem::disk::Descriptors;
use crate::view::filesystem::events::EventQueue;
use crate::view::filesystem::kernel::NameDrop;
use crate::view::filesystem::kernel_cache::KernelCache;
use crate::view::filesystem::read::TopLevel;
use crate::view::filesystem::table::{Area, EXTERNAL, Link, SharedTable, TOP};

/// How many edited files are kept readable for whoever has them open when the edits are dropped.
const MAX_KEPT_EDITS: usize = 256;

pub(crate) struct Switcher {
    pub(crate) table: SharedTable,
    pub(crate) kernel: Arc<KernelCache>,
    pub(crate) descriptors: Descriptors,
    pub(crate) top: Arc<TopLevel>,
    pub(crate) events: Arc<EventQueue>,
    pub(crate) rescanner: Arc<Rescanner>,
    /// Held while an edit layer is read or a file is copied into it.
    pub(crate) edit_lock: Arc<Mutex<()>>,
}

impl Switcher {
    pub(crate) fn switch(&self, next: &Composition) {
        let before = self.table.lock().shown.clone();
        // Nobody can enter a changing cell now, so one that the kernel does not know stays unknown.
        let replacements =
            replacement::between(&before, next, |root| self.table.lock().at(root).is_some());

        let mut table = self.table.lock();
        let invalidations =
            Invalidations::apply(&mut table, &replacements, |node| !node.is_on_disk());
        table.shown.set_composition(next);
        drop(table);
        self.send(invalidations);
        if *before.exclude != next.exclude {
            self.rescanner.rescan(SystemTime::now(), |directory, name| {
                let path = self.table.lock().repo_path(directory);
                path.is_some_and(|path| before.exclude.contains(&path.join(name)))
            });
        }
    }

    /// Lays edits over a cell, or takes them away.
    pub(crate) fn set_edits(&self, cell: &CellName, layer: Option<Arc<Layer>>) {
        let area = Area::Cell(cell.clone());
        let replacements = self.edited_paths(&area, layer.as_ref());
        let table = self.table.lock();
        let root = table.at(&table.shown.root_of(&area));
        let known = root.map_or_else(Vec::new, |root| table.subtree(root));
        let edited: Vec<_> = known.iter().filter(|&&ino| table.is_on_disk(ino)).collect();
        drop(table);
        // The edited files are about to be deleted, and one that is open keeps its bytes.
        let to_keep = edited.into_iter().take(MAX_KEPT_EDITS);
        let _opened: Vec<_> = to_keep.map(|&ino| self.descriptors.handle(ino)).collect();

        let editing = self.edit_lock.lock();
        let mut table = self.table.lock();
        let mut invalidations = vec![Invalidations::apply(&mut table, &replacements, |_| true)];
        if let Some(layer) = layer {
            table.shown.edits.insert(cell.clone(), layer);
        } else {
            let rest = replacement::of_known_edits(&table, &area);
            invalidations.push(Invalidations::apply(&mut table, &rest, |_| true));
            table.shown.edits.remove(cell);
        }
        drop(table);
        drop(editing);
        for invalidations in invalidations {
            self.send(invalidations);
        }
        // Whether they can be written shows in their modes.
        for ino in known {
            self.kernel.drop_attributes(ino);
        }
    }

    /// What changes when `layer` is laid over a cell or, with none, the present edits go.
    fn edited_paths(&self, area: &Area, layer: Option<&Arc<Layer>>) -> Vec<Replacement> {
        let shown = self.table.lock().shown.clone();
        let (Some(tree), Some(edits)) = (shown.tree(area), layer.or(shown.layer(area))) else {
            return Vec::new();
        };
        let touched = match edits.touched(tree) {
            Ok(touched) => touched,
            Err(error) => {
                tracing::warn!(
                    "cannot tell which files are edited, so all count as changed: {error}"
                );
                return replacement::of_all_known(&self.table.lock(), area);
            }
        };
        let root = shown.root_of(area);
        let mut replacements = Vec::new();
        for edit in touched {
            let lower = edit.lower.map(Entry::kind);
            let (old, new) = if layer.is_some() {
                (lower, edit.upper)
            } else {
                (edit.upper, lower)
            };
            let path = root.join(&edit.path);
            replacements.push(Replacement { path, old, new });
        }
        replacements
    }

    fn send(&self, invalidations: Invalidations) {
        let Invalidations { names, events } = invalidations;
        for (link, how) in &names {
            if self.may_be_cached(link, *how) {
                self.kernel.invalidate_name(link.parent, &link.name, *how);
            }
        }
        let directories: BTreeSet<_> = names.iter().map(|(link, _)| link.parent).collect();
        if directories.contains(&TOP) {
            self.top.touch();
        }
        for directory in directories {
            self.kernel.drop_content(directory);
        }
        self.events.push(events);
    }

    /// The kernel keeps no name of a cell that was not built, nor any in `.bin/`. Callers may be
    /// waiting at those, so they are left alone.
    fn may_be_cached(&self, link: &Link, how: NameDrop) -> bool {
        let table = self.table.lock();
        let is_cell = link.parent == EXTERNAL
            || (link.parent == TOP && table.shown.cell_at_top(&link.name).is_some());
        let is_program = table
            .get(link.parent)
            .is_ok_and(|parent| table.shown.is_gated_by_name(&parent.area));
        !(is_program || (is_cell && how == NameDrop::Expire))
    }
}
