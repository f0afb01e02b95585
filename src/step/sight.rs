//! The repository as one step sees it. The traced view and the check for changes both look through
//! this, so they cannot disagree.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::FileType;

use super::content::{Content, Files, Key};
use super::disk::{Cost, Disk};
use super::graph::{Graph, Id, Node};
use super::publish;
use crate::config::{Patterns, Step};
use crate::error::Result;
use crate::view::fuse::table;

/// The repository, less what no step may see.
pub(super) struct Repo {
    pub(super) disk: Disk,
    exclude: Patterns,
    /// Turnkey's own mount points and data, where they lie inside the repository.
    closed: Vec<PathBuf>,
}

impl Repo {
    pub(super) fn new(root: &Path, exclude: &Patterns, data: &Path) -> Result<Self> {
        let points = table::turnkey_mounts().into_iter().map(|mount| mount.point);
        let inside = |path: PathBuf| Some(path.strip_prefix(root).ok()?.to_owned());
        Ok(Self {
            disk: Disk::new(root)?,
            exclude: exclude.clone(),
            closed: points.chain([data.into()]).filter_map(inside).collect(),
        })
    }

    pub(super) fn has_closed_below(&self, path: &Path) -> bool {
        self.closed.iter().any(|closed| closed.starts_with(path))
    }

    pub(super) fn is_closed(&self, path: &Path) -> bool {
        self.closed.iter().any(|closed| path.starts_with(closed))
    }
}

/// What a path is to a step.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    /// It is shown as it is on disk.
    Source,
    /// A directory above some step's output. It is always there, whichever steps have run.
    Above,
    /// One of its own outputs, which start out absent.
    Own,
    /// An output of that other step, which this one does not declare. It is never there.
    Foreign(Id),
    Hidden,
}

#[derive(Clone)]
pub(super) struct Sight {
    pub(super) repo: Arc<Repo>,
    pub(super) graph: Arc<Graph>,
    pub(super) id: Id,
}

impl Sight {
    pub(super) fn node(&self) -> &Node {
        &self.graph.nodes[self.id]
    }

    pub(super) fn step(&self) -> &Step {
        &self.node().step
    }

    pub(super) fn role(&self, path: &Path) -> Role {
        if self.repo.is_closed(path) || publish::is_temporary(path) {
            return Role::Hidden;
        }
        match self.graph.owner(path) {
            Some((_, id)) if id == self.id => Role::Own,
            Some((output, _)) if self.node().uses.contains_key(output) => Role::Source,
            Some((_, id)) => Role::Foreign(id),
            None if self.graph.planned(path).is_some() => Role::Above,
            None if self.repo.exclude.contains(path) => Role::Hidden,
            None => Role::Source,
        }
    }

    /// What the step finds if it asks for `path` without opening it.
    pub(super) fn probe(&self, path: &Path) -> Content {
        let disk = &self.repo.disk;
        match self.role(path) {
            Role::Above => Content::Directory,
            Role::Source => disk
                .stat(path)
                .map_or(Content::Absent, |attr| disk.outline(path, &attr)),
            Role::Own | Role::Foreign(_) | Role::Hidden => Content::Absent,
        }
    }

    /// What the step finds if it lists `directory`, apart from what it wrote itself.
    pub(super) fn list(&self, directory: &Path) -> BTreeMap<OsString, FileType> {
        let role = |name: &OsString| self.role(&directory.join(name));
        let real = self.repo.disk.list(directory).into_iter();
        let planned = self.graph.planned(directory).into_iter().flatten();
        let above = planned.filter(|(name, _)| role(name) == Role::Above);
        real.filter(|(name, _)| role(name) == Role::Source)
            .chain(above.map(|(name, _)| (name.clone(), FileType::Directory)))
            .collect()
    }

    /// The declared outputs, as they are on `disk`.
    pub(super) fn outputs(&self, disk: &Disk, known: &Files, cost: &Cost) -> Files {
        let paths = self.step().outputs.iter().map(|o| o.path.as_path());
        let open = paths.filter(|path| !self.repo.is_closed(path));
        disk.trees(open.map(Path::to_owned).collect(), known, cost)
    }

    /// All that the input patterns match now.
    pub(super) fn inputs(&self, known: &Files, cost: &Cost) -> Files {
        let (patterns, disk) = (&self.step().inputs, &self.repo.disk);
        let (only_adds, adds_back) = (patterns.only_adds(), patterns.adds_back());
        // Each path has the levels left to search, and whether it is known to be an input.
        let start = |(base, depth)| (base, depth, only_adds && depth == Some(0));
        let mut open: Vec<_> = patterns.bases().map(start).collect();
        let mut files = Vec::new();
        while let Some((path, depth, certain)) = open.pop() {
            let verdict = certain.then_some(true).or_else(|| patterns.verdict(&path));
            let (role, is_input) = (self.role(&path), verdict == Some(true));
            if !matches!(role, Role::Source | Role::Above) || verdict == Some(false) && !adds_back {
                continue;
            }
            if is_input && role == Role::Source {
                let Some(seen) = disk.look(&path, known, cost) else {
                    continue;
                };
                if seen.content != Content::Directory {
                    files.push((Key::new(path), seen));
                    continue;
                }
                files.push((Key::new(&path), seen));
            }
            if !is_input && depth == Some(0) {
                continue;
            }
            for (name, kind) in disk.list(&path) {
                let child = path.join(name);
                if is_input || kind == FileType::Directory || patterns.contains(&child) {
                    let depth = depth.map(|depth| depth.saturating_sub(1));
                    open.push((child, depth, only_adds && is_input));
                }
            }
        }
        files.into_iter().collect()
    }
}
