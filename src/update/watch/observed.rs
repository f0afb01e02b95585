//! All the observations of a mount, arranged so that a path finds those that are about it.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::ops::Bound;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use crate::nix::git::{Index, WorkTree};
use crate::nix::observe::{Aspect, Exclusions, FileKind, Inspector, Observation, Trace, Value};
use crate::nix::path_text;
use crate::update::target::Target;

/// One run of Nix, and who still relies on it.
#[derive(Clone)]
pub(crate) struct WatchedTrace {
    pub(crate) trace: Arc<Trace>,
    pub(crate) exclusions: Exclusions,
    /// Each with the number of observations that it depends on.
    pub(crate) users: Vec<(Target, usize)>,
}

impl WatchedTrace {
    /// The observations that at least one user depends on.
    pub(crate) fn observations(&self) -> &[Observation] {
        let length = self.users.iter().map(|(_, length)| *length).max();
        &self.trace.observations[..length.unwrap_or(0)]
    }
}

/// The index of a trace, and of an observation in it.
pub(super) type Position = (usize, usize);

/// What is watched of one work tree.
pub(super) struct GitWatch {
    pub(super) index_file: PathBuf,
    pub(super) ref_directories: Vec<PathBuf>,
    /// The index as of the last event, to compare the next one with.
    pub(super) index: Mutex<Arc<Index>>,
    /// The observations of its commit and its branches.
    pub(super) of_refs: Vec<Position>,
}

/// All the observations of a mount, by path.
#[derive(Default)]
pub(crate) struct Observed {
    pub(super) traces: Vec<WatchedTrace>,
    pub(super) by_path: BTreeMap<PathBuf, Vec<Position>>,
    /// The observations that any file below their path can contradict.
    pub(super) of_trees: Vec<Position>,
    /// For each observed directory of a work tree, a file that keeps it in existence.
    pub(super) witnesses: BTreeSet<PathBuf>,
    pub(super) work_trees: BTreeMap<PathBuf, GitWatch>,
    /// Where to watch. Those that do not exist yet are watched when they appear.
    pub(crate) directories: BTreeSet<PathBuf>,
}

impl Observed {
    pub(crate) fn new(traces: Vec<WatchedTrace>, repo: &Path, inspector: &Inspector) -> Self {
        let mut observed = Self::default();
        let mut directories = HashSet::new();
        for (number, watched) in traces.iter().enumerate() {
            for (position, observation) in watched.observations().iter().enumerate() {
                for path in observed.add(
                    (number, position),
                    observation,
                    &watched.exclusions,
                    inspector,
                ) {
                    // The watcher itself sees to the directories above the repository.
                    for above in path.ancestors() {
                        if !directories.insert(above.to_owned()) || above == repo {
                            break;
                        }
                    }
                }
            }
        }
        for git in observed.work_trees.values() {
            directories.extend(git.ref_directories.iter().cloned());
        }
        observed.directories = directories.into_iter().collect();
        observed.traces = traces;
        observed
    }

    /// Returns the directories in which a change can contradict `observation`.
    fn add(
        &mut self,
        position: Position,
        observation: &Observation,
        exclusions: &Exclusions,
        inspector: &Inspector,
    ) -> Vec<PathBuf> {
        let subject = &observation.subject;
        let path = &subject.path;
        let parent = |path: &Path| path.parent().unwrap_or(path).to_owned();
        let mut index = None;
        if let Some(top) = &subject.git {
            let git = self.work_trees.entry(top.clone()).or_insert_with(|| {
                let work_tree = WorkTree::at(top);
                GitWatch {
                    index_file: work_tree.git_directory().join("index"),
                    ref_directories: work_tree.ref_directories(),
                    index: Mutex::new(inspector.index(top).unwrap_or_default()),
                    of_refs: Vec::new(),
                }
            });
            if matches!(subject.aspect, Aspect::Head | Aspect::Refs | Aspect::Dirty) {
                git.of_refs.push(position);
            }
            index = Some(Arc::clone(git.index.get_mut()));
        }
        let mut directories = Vec::new();
        match subject.aspect {
            Aspect::Head | Aspect::Refs | Aspect::Variable => {}
            Aspect::Tree | Aspect::Dirty => {
                self.of_trees.push(position);
                for below in inspector.all_below(path, index.as_deref(), exclusions) {
                    if index.is_none() && inspector.kind(&below, None) == FileKind::Directory {
                        directories.push(below);
                    } else if directories.last().map(PathBuf::as_path) != below.parent() {
                        directories.push(parent(&below));
                    }
                }
                directories.push(path.clone());
            }
            Aspect::Kind | Aspect::Content | Aspect::Listing => {
                self.by_path.entry(path.clone()).or_default().push(position);
                let is_listing = subject.aspect == Aspect::Listing;
                directories.push(if is_listing {
                    path.clone()
                } else {
                    parent(path)
                });
                for directory in directories_in(observation) {
                    if let Some(file) = index
                        .as_ref()
                        .and_then(|it| inspector.witness(&directory, it))
                    {
                        directories.push(parent(&file));
                        self.witnesses.insert(file);
                    }
                }
            }
        }
        directories
    }

    /// The targets that any new content at or below `path` could outdate.
    pub(crate) fn readers(&self, path: &Path) -> Vec<Target> {
        let of_parent = path.parent().and_then(|parent| self.by_path.get(parent));
        let is_listing = |it: &&Position| self.observation(**it).subject.aspect == Aspect::Listing;
        let is_around = |it: &&Position| path.starts_with(&self.observation(**it).subject.path);
        let positions = (self.at_or_below(path))
            .chain(of_parent.into_iter().flatten().filter(is_listing))
            .chain(self.of_trees.iter().filter(is_around));
        let mut first = BTreeMap::new();
        for &(number, position) in positions {
            let known = first.entry(number).or_insert(position);
            *known = position.min(*known);
        }
        let users = first.into_iter().flat_map(|(number, first)| {
            let users = self.traces[number].users.iter();
            users.filter(move |it| it.1 > first)
        });
        users.map(|(target, _)| target.clone()).collect()
    }

    /// Whether each file that was read on its own still has the content that was observed.
    pub(crate) fn contents_hold(&self, inspector: &Inspector) -> bool {
        self.by_path.values().flatten().all(|&position| {
            let observation = self.observation(position);
            observation.subject.aspect != Aspect::Content
                || inspector.holds(observation, &self.traces[position.0].exclusions)
        })
    }

    /// Whether something observed can lie in or below `directory`.
    pub(crate) fn may_hold(&self, directory: &Path) -> bool {
        let is_inside = |position: &Position| {
            let subject = &self.observation(*position).subject;
            subject.git.is_none()
                && directory.starts_with(&subject.path)
                && !self.traces[position.0].exclusions.covers_all_of(directory)
        };
        let holds_refs = |git: &GitWatch| {
            let parent = directory
                .parent()
                .filter(|it| it.iter().any(|part| part == "refs"));
            parent.is_some_and(|parent| git.ref_directories.iter().any(|it| it == parent))
        };
        self.directories.contains(directory)
            || self.of_trees.iter().any(is_inside)
            || self.work_trees.values().any(holds_refs)
    }

    pub(super) fn observation(&self, (number, position): Position) -> &Observation {
        &self.traces[number].trace.observations[position]
    }

    pub(super) fn at_or_below<'a>(&'a self, path: &'a Path) -> impl Iterator<Item = &'a Position> {
        let from = self
            .by_path
            .range::<Path, _>((Bound::Included(path), Bound::Unbounded));
        let below = from.take_while(move |(other, _)| other.starts_with(path));
        below.flat_map(|(_, positions)| positions)
    }
}

/// The directories that `observation` found to exist.
fn directories_in(observation: &Observation) -> Vec<PathBuf> {
    let path = &observation.subject.path;
    match &observation.value {
        Value::Kind(FileKind::Directory) => vec![path.clone()],
        Value::Entries(entries) => {
            let directories = entries
                .iter()
                .filter(|(_, kind)| **kind == FileKind::Directory);
            directories
                .map(|(name, _)| path.join(path_text::decode(name)))
                .collect()
        }
        _ => Vec::new(),
    }
}
