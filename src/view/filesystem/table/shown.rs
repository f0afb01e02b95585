//! What the view shows at the moment.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::path::PathBuf;
use std::sync::Arc;

use super::node::Area;
use crate::cell::edit::Layer;
use crate::cell::tree::Tree;
use crate::config::{CellName, Patterns};
use crate::view::Placement;
use crate::view::backend::Composition;

/// The names of a composed view's two fixed directories.
pub(crate) const ROOT_NAME: &str = "root";
pub(crate) const EXTERNAL_NAME: &str = "external";

/// A composition, where it is mounted, and the edits that lie over it.
#[derive(Clone)]
pub(crate) struct Shown {
    pub(crate) placement: Placement,
    pub(crate) composition: Composition,
    /// The composition's `exclude`, in a form that is cheap to take along.
    pub(crate) exclude: Arc<Patterns>,
    pub(crate) edits: BTreeMap<CellName, Arc<Layer>>,
}

impl Shown {
    pub(crate) fn new(
        placement: Placement,
        composition: &Composition,
        edits: BTreeMap<CellName, Arc<Layer>>,
    ) -> Self {
        Self {
            placement,
            composition: composition.clone(),
            exclude: Arc::new(composition.exclude.clone()),
            edits,
        }
    }

    pub(crate) fn set_composition(&mut self, composition: &Composition) {
        self.exclude = Arc::new(composition.exclude.clone());
        self.composition = composition.clone();
    }

    pub(crate) fn tree(&self, area: &Area) -> Option<&Arc<Tree>> {
        match area {
            Area::Cell(cell) => self.composition.cells.get(cell),
            Area::Generated => self.composition.generated.as_ref(),
            Area::Virtual | Area::Source => None,
        }
    }

    pub(crate) fn layer(&self, area: &Area) -> Option<&Arc<Layer>> {
        match area {
            Area::Cell(cell) => self.edits.get(cell),
            _ => None,
        }
    }

    /// Where the root of an area's tree stands, from the top of the view.
    pub(crate) fn root_of(&self, area: &Area) -> PathBuf {
        match area {
            Area::Cell(cell) => self.placement.cell_from_top(cell),
            _ => PathBuf::new(),
        }
    }

    /// How many names that path has.
    pub(crate) fn depth_of(&self, area: &Area) -> usize {
        match area {
            Area::Cell(cell) if self.placement.in_place || cell.is_toolchain() => 1,
            Area::Cell(_) => 2,
            _ => 0,
        }
    }

    /// The cell that would stand at the top of the view under this name.
    pub(crate) fn cell_at_top(&self, name: &OsStr) -> Option<CellName> {
        let named = name.to_str()?.parse().ok();
        let mut candidates = named.into_iter().chain([CellName::toolchain()]);
        candidates.find(|cell| self.placement.cell_from_top(cell) == name)
    }

    /// Whether this is the `.bin/` of a mount in place. It is on the `PATH` of interactive shells,
    /// so the gate holds lookups of its programs, and not every search of the directory.
    pub(crate) fn is_gated_by_name(&self, area: &Area) -> bool {
        self.placement.in_place && matches!(area, Area::Cell(cell) if cell.is_toolchain())
    }
}
