//! The repository as one step sees it.
//!
//! The traced view and the check for changes both look through a [`StepScope`], so they cannot
//! disagree.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::Path;
use std::sync::Arc;

use rustix::fs::FileType;

use super::content::{Content, Files, PathKey};
use super::disk::{Disk, HashedBytes};
use super::graph::{Graph, Node, StepId};
use super::journal;
use super::sources::Sources;
use crate::config::Step;

/// What a path is to a step.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    /// It is shown as it is on disk.
    Source,
    /// A directory above some step's output. It is always there, whichever steps have run.
    AboveOutput,
    /// One of its own outputs, which start out absent.
    OwnOutput,
    /// An output of that other step, which this one does not declare. It is never there.
    OtherOutput(StepId),
    /// Excluded by the configuration, or reserved by turnkey. It is never there.
    Hidden,
}

#[derive(Clone)]
pub(super) struct StepScope {
    pub(super) sources: Arc<Sources>,
    pub(super) graph: Arc<Graph>,
    pub(super) id: StepId,
}

impl StepScope {
    pub(super) fn node(&self) -> &Node {
        &self.graph.nodes[self.id]
    }

    pub(super) fn step(&self) -> &Step {
        &self.node().step
    }

    pub(super) fn output_paths(&self) -> impl Iterator<Item = &Path> {
        self.step()
            .outputs
            .iter()
            .map(|output| output.path.as_path())
    }

    pub(super) fn role(&self, path: &Path) -> Role {
        if self.sources.is_reserved(path) || journal::is_temporary(path) {
            return Role::Hidden;
        }
        match self.graph.owner(path) {
            Some((_, id)) if id == self.id => Role::OwnOutput,
            Some((output, _)) if self.node().uses.contains_key(output) => Role::Source,
            Some((_, id)) => Role::OtherOutput(id),
            None if self.graph.entries_toward_outputs(path).is_some() => Role::AboveOutput,
            None if self.sources.is_excluded(path) => Role::Hidden,
            None => Role::Source,
        }
    }

    /// What the step finds if it asks for `path` without opening it.
    pub(super) fn probe(&self, path: &Path) -> Content {
        let disk = &self.sources.disk;
        match self.role(path) {
            Role::AboveOutput => Content::Directory,
            Role::Source => disk.stat(path).map_or(Content::Absent, |attr| {
                disk.content_without_reading(path, &attr)
            }),
            Role::OwnOutput | Role::OtherOutput(_) | Role::Hidden => Content::Absent,
        }
    }

    /// What the step finds if it lists `directory`, apart from what it wrote itself.
    pub(super) fn list(&self, directory: &Path) -> BTreeMap<OsString, FileType> {
        let role = |name: &OsString| self.role(&directory.join(name));
        let real = self.sources.disk.list(directory).into_iter();
        let toward_outputs = self
            .graph
            .entries_toward_outputs(directory)
            .into_iter()
            .flatten();
        let above = toward_outputs.filter(|(name, _)| role(name) == Role::AboveOutput);
        real.filter(|(name, _)| role(name) == Role::Source)
            .chain(above.map(|(name, _)| (name.clone(), FileType::Directory)))
            .collect()
    }

    /// The declared outputs, as they are on `disk`.
    pub(super) fn outputs(&self, disk: &Disk, known: &Files, hashed: &HashedBytes) -> Files {
        let roots = self
            .output_paths()
            .filter(|path| !self.sources.is_reserved(path));
        disk.trees(roots.map(Path::to_owned).collect(), known, hashed)
    }

    /// All that the input patterns match now.
    pub(super) fn inputs(&self, known: &Files, hashed: &HashedBytes) -> Files {
        let patterns = &self.step().inputs;
        let disk = &self.sources.disk;
        let only_adds = patterns.only_adds();
        let adds_back = patterns.adds_back();
        // Each path has the levels left to search, and whether it is known to be an input.
        let start = |(base, depth)| (base, depth, only_adds && depth == Some(0));
        let mut pending: Vec<_> = patterns.bases().map(start).collect();
        let mut files = Vec::new();
        while let Some((path, depth, certain)) = pending.pop() {
            let verdict = if certain {
                Some(true)
            } else {
                patterns.verdict(&path)
            };
            let role = self.role(&path);
            let is_input = verdict == Some(true);
            let is_taken_away = verdict == Some(false) && !adds_back;
            if is_taken_away || !matches!(role, Role::Source | Role::AboveOutput) {
                continue;
            }
            if is_input && role == Role::Source {
                let Some(state) = disk.state_of(&path, known, hashed) else {
                    continue;
                };
                if state.content != Content::Directory {
                    files.push((PathKey::new(path), state));
                    continue;
                }
                files.push((PathKey::new(&path), state));
            }
            if !is_input && depth == Some(0) {
                continue;
            }
            for (name, kind) in disk.list(&path) {
                let child = path.join(name);
                if is_input || kind == FileType::Directory || patterns.contains(&child) {
                    let depth = depth.map(|depth| depth.saturating_sub(1));
                    pending.push((child, depth, only_adds && is_input));
                }
            }
        }
        files.into_iter().collect()
    }
}
