//! The cells that a step may read.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::cell::tree::Tree;
use crate::config::{CellName, Step};
use crate::view::backend::Composition;

pub(crate) struct VisibleCells {
    declared: BTreeMap<CellName, Arc<Tree>>,
    /// Every cell that is known to exist, to tell an undeclared cell from a wrong name.
    known: BTreeSet<CellName>,
}

impl VisibleCells {
    pub(crate) fn new(
        step: &Step,
        composition: &Composition,
        configured: &BTreeSet<CellName>,
    ) -> Self {
        let mut declared = BTreeMap::new();
        for name in &step.cells {
            if let Some(tree) = composition.cells.get(name) {
                declared.insert(name.clone(), Arc::clone(tree));
            }
        }
        let known = configured
            .iter()
            .chain(composition.cells.keys())
            .cloned()
            .collect();
        Self { declared, known }
    }

    pub(super) fn tree(&self, name: &CellName) -> Option<&Arc<Tree>> {
        self.declared.get(name)
    }

    pub(super) fn exists(&self, name: &CellName) -> bool {
        self.known.contains(name)
    }

    pub(super) fn has_toolchain(&self) -> bool {
        self.declared.contains_key(&CellName::toolchain())
    }

    /// The declared cells, without the toolchain.
    pub(super) fn names(&self) -> impl Iterator<Item = &str> {
        let cells = self.declared.keys().filter(|name| !name.is_toolchain());
        cells.map(CellName::as_str)
    }
}
