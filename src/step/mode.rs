//! The filesystem modes: which members of a listed directory count in a fingerprint.

use std::collections::BTreeSet;
use std::path::Path;

use super::content::Key;
use super::graph::{Graph, Id};
use super::record::Listing;
use super::sight::Sight;
use crate::config::FilesystemMode;

#[derive(Clone)]
pub(super) struct Mode {
    pub(super) name: FilesystemMode,
    /// The steps that make up the full graph.
    pub(super) graph: BTreeSet<Id>,
}

impl Mode {
    /// What to record of a directory in which a step found these names.
    pub(super) fn listing(&self, graph: &Graph, directory: &Path, found: BTreeSet<Key>) -> Listing {
        let full = is_writable(graph, directory).then(|| self.full(graph, directory, &found));
        Listing { found, graph: full }
    }

    /// The names that have joined (true) or left `directory`, as far as this mode sees.
    pub(super) fn changes(
        &self,
        sight: &Sight,
        directory: &Path,
        old: &Listing,
    ) -> Vec<(Key, bool)> {
        let graph = &*sight.graph;
        let found = || BTreeSet::from_iter(sight.list(directory).into_keys().map(Key::new));
        let aliens_count = sight.step().allow_undeclared_reads;
        match (self.name, is_writable(graph, directory)) {
            (FilesystemMode::RealAndPipGraph, true) if !aliens_count => {
                let was_read_only = || self.inputs(graph, directory, &old.found);
                let before = old.graph.clone().unwrap_or_else(was_read_only);
                difference(&before, &self.full(graph, directory, &found()))
            }
            // The minimal view holds a step's own inputs and outputs, which its fingerprint has anyway.
            (FilesystemMode::AlwaysMinimalGraph, _) | (_, true) if !aliens_count => Vec::new(),
            _ => {
                let planned = graph.planned(directory);
                let is_planned =
                    |name: &Key| planned.is_some_and(|p| p.contains_key(name.path().as_os_str()));
                let mut changes = difference(&old.found, &found());
                changes.retain(|(name, _)| !is_planned(name));
                changes
            }
        }
    }

    /// The members of `directory` that any step of the full graph declares.
    fn full(&self, graph: &Graph, directory: &Path, found: &BTreeSet<Key>) -> BTreeSet<Key> {
        if graph.owner(directory).is_some() {
            return found.clone();
        }
        let planned = graph.planned(directory).into_iter().flatten();
        let planned = planned.filter(|(_, ids)| ids.iter().any(|id| self.graph.contains(id)));
        let mut members = self.inputs(graph, directory, found);
        members.extend(planned.map(|(name, _)| Key::new(name)));
        members
    }

    fn inputs(&self, graph: &Graph, directory: &Path, found: &BTreeSet<Key>) -> BTreeSet<Key> {
        let is_declared = |name: &&Key| {
            let path = directory.join(name.path());
            let mut ids = graph.readers_below(&path).chain(graph.readers(&path));
            ids.any(|id| self.graph.contains(&id))
        };
        found.iter().filter(is_declared).cloned().collect()
    }
}

fn is_writable(graph: &Graph, directory: &Path) -> bool {
    graph.planned(directory).is_some() || graph.owner(directory).is_some()
}

fn difference(old: &BTreeSet<Key>, new: &BTreeSet<Key>) -> Vec<(Key, bool)> {
    let differing = old.symmetric_difference(new);
    differing
        .map(|name| (name.clone(), new.contains(name)))
        .collect()
}
