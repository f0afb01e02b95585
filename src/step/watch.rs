//! Tells a mount which steps a changed path concerns.
//!
//! A step's own writes must concern nobody, or publishing an output would start the step again. They
//! are recognised by the stat hashes that the outputs had when they were published.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use super::content::{Content, FileState, PathKey, at_or_below};

use super::graph::{Graph, StepId};
use super::journal;
use super::mode::Mode;
use super::record::RunRecord;
use super::scope::StepScope;

/// What the steps that this process has dealt with looked at, and left behind.
#[derive(Default)]
pub(super) struct ChangeFilter {
    observed: BTreeMap<StepId, (StepScope, RunRecord)>,
    /// The stat hashes of their outputs, and of the directories above those that they published.
    written: BTreeMap<PathKey, u64>,
}

impl ChangeFilter {
    /// Replaces what the step is known to have looked at.
    pub(super) fn set_observations(&mut self, scope: &StepScope, record: RunRecord) {
        self.observed.insert(scope.id, (scope.clone(), record));
    }

    /// Replaces the stat hashes of everything in the step's outputs.
    pub(super) fn set_outputs(&mut self, scope: &StepScope, stat_hashes: BTreeMap<PathKey, u64>) {
        for output in scope.output_paths() {
            let old = at_or_below(&self.written, output).map(|(path, _)| path.clone());
            for path in Vec::from_iter(old) {
                self.written.remove(&path);
            }
        }
        self.written.extend(stat_hashes);
    }

    /// Notes a directory above an output, which publishing may just have created.
    pub(super) fn note_own_directory(&mut self, directory: &Path, stat_hash: u64) {
        self.written.insert(PathKey::new(directory), stat_hash);
    }

    /// Whether `path` is just as a step left it.
    fn is_own_write(&self, graph: &Graph, path: &Path) -> bool {
        let Some((scope, _)) = self.observed.values().next() else {
            return false;
        };
        let disk = &scope.sources.disk;
        if let Some(&written) = self.written.get(path.as_os_str()) {
            return disk.stat_hash(path) == Some(written);
        }
        // Replacing an output directory removes the files that the step no longer makes.
        let is_known = |(output, _): (&Path, StepId)| self.written.contains_key(output.as_os_str());
        graph.owner(path).is_some_and(is_known) && disk.stat_hash(path).is_none()
    }

    pub(super) fn affected_by(&self, graph: &Graph, mode: &Mode, path: &Path) -> BTreeSet<StepId> {
        let mut ids = BTreeSet::new();
        if journal::is_temporary(path) || self.is_own_write(graph, path) {
            return ids;
        }
        ids.extend(graph.readers(path).chain(graph.readers_below(path)));
        ids.extend(graph.owner(path).map(|(_, id)| id));
        ids.extend(
            graph
                .entries_toward_outputs(path)
                .into_iter()
                .flatten()
                .flat_map(|(_, ids)| ids),
        );
        for (&id, (scope, record)) in &self.observed {
            if !ids.contains(&id) && concerns(scope, mode, record, path) {
                ids.insert(id);
            }
        }
        ids
    }

    pub(super) fn watched(&self, graph: &Graph) -> BTreeMap<PathBuf, bool> {
        let mut watched = BTreeMap::new();
        let mut add = |path: &Path, deep| *watched.entry(path.to_owned()).or_insert(deep) |= deep;
        for node in &graph.nodes {
            for (base, _) in node.step.inputs.bases() {
                add(&base, true);
            }
            for output in &node.step.outputs {
                add(output.path.as_path(), true);
            }
        }
        for (_, RunRecord { observed, .. }) in self.observed.values() {
            let paths = observed.reads.keys().chain(observed.probes.keys());
            let parents = paths.filter_map(|path| path.path().parent());
            let listed = observed.listings.keys().map(PathKey::path);
            for directory in parents.chain(listed) {
                add(directory, false);
            }
        }
        watched
    }
}

/// Whether a change at `path` touches what the step observed, or adds to its inputs.
fn concerns(scope: &StepScope, mode: &Mode, record: &RunRecord, path: &Path) -> bool {
    let observed = &record.observed;
    let is_there = |path: &Path| scope.probe(path) != Content::Absent;
    let differs = |(directory, listing): (&PathKey, _)| {
        !mode.changes(scope, directory.path(), listing).is_empty()
    };
    // Saving a file that a directory already had must not cost a listing.
    let parent = path
        .parent()
        .and_then(|p| observed.listings.get_key_value(p.as_os_str()));
    let name = path.file_name().unwrap_or_default();
    let parent = parent.filter(|(_, listing)| listing.found.contains(name) != is_there(path));
    let was_read = |files| at_or_below::<FileState>(files, path).next().is_some();
    if was_read(&observed.reads) || was_read(&record.inputs) {
        return true;
    }
    if at_or_below(&observed.probes, path).any(|(path, was)| scope.probe(path.path()) != *was) {
        return true;
    }
    let mut listings = parent
        .into_iter()
        .chain(at_or_below(&observed.listings, path));
    if listings.any(differs) {
        return true;
    }
    // A directory that was moved in may hold files that a glob matches.
    scope.graph.reaching_into(path).any(|id| id == scope.id)
        && scope.probe(path) == Content::Directory
}
