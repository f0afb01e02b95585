//! The filesystem modes: which entries of a directory that a step listed can make it stale.
//!
//! Steps that list a directory and also write into it would outdate each other for ever. So in a
//! *writable* directory, one above or inside a declared output, the entries that count come from the
//! declarations and not from the disk. The names of the modes are BuildXL's, which calls a step a pip.

use std::collections::BTreeSet;
use std::path::Path;

use super::content::PathKey;
use super::graph::{Graph, StepId};
use super::record::ListedNames;
use super::scope::StepScope;
use crate::config::FilesystemMode;

#[derive(Clone)]
pub(super) struct Mode {
    pub(super) name: FilesystemMode,
    /// The steps that make up the full graph.
    pub(super) graph: BTreeSet<StepId>,
}

impl Mode {
    /// What to record of a directory in which a step found these names.
    pub(super) fn listed_names(
        &self,
        graph: &Graph,
        directory: &Path,
        found: BTreeSet<PathKey>,
    ) -> ListedNames {
        let full =
            is_writable(graph, directory).then(|| self.declared_entries(graph, directory, &found));
        ListedNames { found, graph: full }
    }

    /// The names that have joined (true) or left `directory`, as far as this mode sees.
    pub(super) fn changes(
        &self,
        scope: &StepScope,
        directory: &Path,
        old: &ListedNames,
    ) -> Vec<(PathKey, bool)> {
        let graph = &*scope.graph;
        let found = || BTreeSet::from_iter(scope.list(directory).into_keys().map(PathKey::new));
        let undeclared_files_count = scope.step().allow_undeclared_reads;
        match (self.name, is_writable(graph, directory)) {
            (FilesystemMode::RealAndPipGraph, true) if !undeclared_files_count => {
                let was_read_only = || self.declared_inputs(graph, directory, &old.found);
                let before = old.graph.clone().unwrap_or_else(was_read_only);
                difference(&before, &self.declared_entries(graph, directory, &found()))
            }
            // The minimal view holds a step's own inputs and outputs, which its record has anyway.
            (FilesystemMode::AlwaysMinimalGraph, _) | (_, true) if !undeclared_files_count => {
                Vec::new()
            }
            _ => {
                let entries = graph.entries_toward_outputs(directory);
                let leads_to_output = |name: &PathKey| {
                    entries.is_some_and(|entries| entries.contains_key(name.path().as_os_str()))
                };
                let mut changes = difference(&old.found, &found());
                changes.retain(|(name, _)| !leads_to_output(name));
                changes
            }
        }
    }

    /// The members of `directory` that any step of the full graph declares.
    fn declared_entries(
        &self,
        graph: &Graph,
        directory: &Path,
        found: &BTreeSet<PathKey>,
    ) -> BTreeSet<PathKey> {
        if graph.owner(directory).is_some() {
            return found.clone();
        }
        let entries = graph
            .entries_toward_outputs(directory)
            .into_iter()
            .flatten();
        let entries = entries.filter(|(_, ids)| ids.iter().any(|id| self.graph.contains(id)));
        let mut members = self.declared_inputs(graph, directory, found);
        members.extend(entries.map(|(name, _)| PathKey::new(name)));
        members
    }

    /// Those of `found` that are, or lead to, a declared input.
    fn declared_inputs(
        &self,
        graph: &Graph,
        directory: &Path,
        found: &BTreeSet<PathKey>,
    ) -> BTreeSet<PathKey> {
        let is_declared = |name: &&PathKey| {
            let path = directory.join(name.path());
            let mut ids = graph.readers_below(&path).chain(graph.readers(&path));
            ids.any(|id| self.graph.contains(&id))
        };
        found.iter().filter(is_declared).cloned().collect()
    }
}

fn is_writable(graph: &Graph, directory: &Path) -> bool {
    graph.entries_toward_outputs(directory).is_some() || graph.owner(directory).is_some()
}

fn difference(old: &BTreeSet<PathKey>, new: &BTreeSet<PathKey>) -> Vec<(PathKey, bool)> {
    let differing = old.symmetric_difference(new);
    differing
        .map(|name| (name.clone(), new.contains(name)))
        .collect()
}
