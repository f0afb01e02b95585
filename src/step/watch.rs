//! Tells a mount which steps a changed path concerns.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use super::content::{Content, Files, Key, at_or_below};
use super::disk::signature;
use super::graph::{Graph, Id};
use super::mode::Mode;
use super::publish;
use super::record::Record;
use super::sight::{Repo, Sight};

/// What the steps that this process has dealt with looked at, and left behind.
#[derive(Default)]
pub(super) struct Watch {
    observed: BTreeMap<Id, (Sight, Record)>,
    /// The signatures of their outputs, and of the directories above those that they published.
    written: BTreeMap<Key, u64>,
}

impl Watch {
    pub(super) fn observed(&mut self, sight: &Sight, record: Record) {
        self.observed.insert(sight.id, (sight.clone(), record));
    }

    /// Notes that `outputs` are what the step's outputs should be.
    pub(super) fn wrote(&mut self, sight: &Sight, outputs: &Files) {
        self.forget(sight);
        let signed = outputs
            .iter()
            .map(|(path, seen)| (path.clone(), seen.signature));
        self.written.extend(signed);
    }

    /// The same for outputs that were just moved from the stage, and so have new signatures.
    pub(super) fn published(&mut self, sight: &Sight, staged: &Files) {
        self.forget(sight);
        let outputs = sight.step().outputs.iter().map(|o| o.path.as_path());
        let above = outputs
            .flat_map(Path::ancestors)
            .filter(|p| p.parent().is_some());
        for path in staged.keys().map(Key::path).chain(above) {
            if let Ok(attr) = sight.repo.disk.stat(path) {
                self.written.insert(Key::new(path), signature(&attr));
            }
        }
    }

    fn forget(&mut self, sight: &Sight) {
        for output in &sight.step().outputs {
            let old = at_or_below(&self.written, output.path.as_path());
            for path in Vec::from_iter(old.map(|(path, _)| path.clone())) {
                self.written.remove(&path);
            }
        }
    }

    /// Whether `path` is just as a step left it.
    fn is_own_write(&self, graph: &Graph, path: &Path) -> bool {
        let Some((Sight { repo, .. }, _)) = self.observed.values().next() else {
            return false;
        };
        let now = |repo: &Repo, path| repo.disk.stat(path).ok().map(|attr| signature(&attr));
        let is_known = |(output, _): (&Path, Id)| self.written.contains_key(output.as_os_str());
        match self.written.get(path.as_os_str()) {
            Some(&written) => now(repo, path) == Some(written),
            None => graph.owner(path).is_some_and(is_known) && now(repo, path).is_none(),
        }
    }

    pub(super) fn affected_by(&self, graph: &Graph, mode: &Mode, path: &Path) -> BTreeSet<Id> {
        let mut ids = BTreeSet::new();
        if publish::is_temporary(path) || self.is_own_write(graph, path) {
            return ids;
        }
        ids.extend(graph.readers(path).chain(graph.readers_below(path)));
        ids.extend(graph.owner(path).map(|(_, id)| id));
        ids.extend(
            graph
                .planned(path)
                .into_iter()
                .flatten()
                .flat_map(|(_, ids)| ids),
        );
        for (&id, (sight, record)) in &self.observed {
            if !ids.contains(&id) && concerns(sight, mode, record, path) {
                ids.insert(id);
            }
        }
        ids
    }

    pub(super) fn watched(&self, graph: &Graph) -> BTreeMap<PathBuf, bool> {
        let mut watched = BTreeMap::new();
        let mut add = |path: &Path, deep| *watched.entry(path.to_owned()).or_insert(deep) |= deep;
        for node in &graph.nodes {
            node.step
                .inputs
                .bases()
                .for_each(|(base, _)| add(&base, true));
            node.step
                .outputs
                .iter()
                .for_each(|output| add(output.path.as_path(), true));
        }
        for (_, Record { observed, .. }) in self.observed.values() {
            let paths = observed.reads.keys().chain(observed.probes.keys());
            let parents = paths.filter_map(|path| path.path().parent());
            let listed = observed.listings.keys().map(Key::path);
            parents.chain(listed).for_each(|path| add(path, false));
        }
        watched
    }
}

fn concerns(sight: &Sight, mode: &Mode, record: &Record, path: &Path) -> bool {
    let observed = &record.observed;
    let is_there = |path: &Path| sight.probe(path) != Content::Absent;
    let differs = |(directory, listing): (&Key, _)| {
        !mode.changes(sight, directory.path(), listing).is_empty()
    };
    // Saving a file that a directory already had must not cost a listing.
    let parent = path
        .parent()
        .and_then(|p| observed.listings.get_key_value(p.as_os_str()));
    let name = path.file_name().unwrap_or_default();
    let parent = parent.filter(|(_, listing)| listing.found.contains(name) != is_there(path));
    at_or_below(&observed.reads, path).next().is_some()
        || at_or_below(&observed.probes, path).any(|(path, was)| sight.probe(path.path()) != *was)
        || parent
            .into_iter()
            .chain(at_or_below(&observed.listings, path))
            .any(differs)
        || at_or_below(&record.inputs, path).next().is_some()
        || sight.graph.reaching_into(path).any(|id| id == sight.id)
            && sight.probe(path) == Content::Directory
}
