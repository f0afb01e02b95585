//! From a changed path to the evaluations whose observations it contradicts.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::ops::Bound;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use super::file_set::has_at_or_below;
use crate::nix::git::{Index, WorkTree};
use crate::nix::observe::{Aspect, Exclusions, FileKind, Inspector, Observation, Trace, Value};
use crate::nix::path_text;
use crate::update::target::Target;

/// A larger file is taken to have changed, since hashing it would hold up the writer.
const MAX_HASHED_BYTES: u64 = 256 << 10;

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
type Position = (usize, usize);

/// What is watched of one work tree.
struct GitWatch {
    index_file: PathBuf,
    ref_directories: Vec<PathBuf>,
    /// The index as of the last event, to compare the next one with.
    index: Mutex<Arc<Index>>,
    /// The observations of its commit and its branches.
    of_refs: Vec<Position>,
}

/// All the observations of a mount, by path.
#[derive(Default)]
pub(crate) struct Observed {
    traces: Vec<WatchedTrace>,
    by_path: BTreeMap<PathBuf, Vec<Position>>,
    /// The observations that any file below their path can contradict.
    of_trees: Vec<Position>,
    /// For each observed directory of a work tree, a file that keeps it in existence.
    witnesses: BTreeSet<PathBuf>,
    work_trees: BTreeMap<PathBuf, GitWatch>,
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

    /// The targets that a change to `path` outdates. [`Target::Scan`] stands for those that it may.
    pub(crate) fn targets(&self, path: &Path, inspector: &Inspector) -> Vec<Target> {
        let mut check = Check {
            observed: self,
            inspector,
            first_contradicted: BTreeMap::new(),
            needs_scan: false,
        };
        check.path(path, false);
        for (top, git) in &self.work_trees {
            let in_refs = path
                .parent()
                .is_some_and(|it| git.ref_directories.iter().any(|known| known == it));
            if git.index_file.starts_with(path) {
                check.index(top, git);
            } else if in_refs && may_be_ref(path, git) {
                check.refs(git);
            }
        }
        let mut targets = Vec::new();
        for (number, first) in check.first_contradicted {
            let users = self.traces[number].users.iter();
            targets.extend(users.filter(|it| it.1 > first).map(|it| it.0.clone()));
        }
        if check.needs_scan {
            targets.push(Target::Scan);
        }
        targets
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

    fn observation(&self, (number, position): Position) -> &Observation {
        &self.traces[number].trace.observations[position]
    }

    fn at_or_below<'a>(&'a self, path: &'a Path) -> impl Iterator<Item = &'a Position> {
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

/// `path` lies in one of the directories of `git`.
fn may_be_ref(path: &Path, git: &GitWatch) -> bool {
    let is_lock = path.extension().is_some_and(|end| end == "lock");
    let mut parts = path.iter().rev().skip(1);
    !git.of_refs.is_empty()
        && !is_lock
        && (path.ends_with("HEAD")
            || path.ends_with("packed-refs")
            || parts.any(|part| part == "refs" || part == "reftable"))
}

/// The look-up of one event.
struct Check<'a> {
    observed: &'a Observed,
    inspector: &'a Inspector,
    /// For each trace, the first certain observation that no longer holds.
    first_contradicted: BTreeMap<usize, usize>,
    needs_scan: bool,
}

impl Check<'_> {
    /// `in_index` says that the path's entry in Git's index has changed.
    fn path(&mut self, path: &Path, in_index: bool) {
        let observed = self.observed;
        for &position in observed.at_or_below(path) {
            self.test(position, |check, observation, exclusions| {
                let file = &observation.subject.path;
                let is_large = matches!(observation.value, Value::Digest(_))
                    && file
                        .symlink_metadata()
                        .is_ok_and(|it| it.len() > MAX_HASHED_BYTES);
                (is_large && !exclusions.covers(file))
                    || !check.inspector.holds(observation, exclusions)
            });
        }
        for (child, directory) in path.ancestors().zip(path.ancestors().skip(1)) {
            for &position in observed.by_path.get(directory).into_iter().flatten() {
                self.test(position, |check, observation, exclusions| {
                    check.contradicts_from_below(observation, child, exclusions)
                });
            }
        }
        for &position in &observed.of_trees {
            self.tree(position, path, in_index);
        }
        if has_at_or_below(&observed.witnesses, path) && path.symlink_metadata().is_err() {
            self.needs_scan = true;
        }
    }

    /// Whether a change at or below `child` has contradicted an observation of its directory.
    fn contradicts_from_below(
        &self,
        observation: &Observation,
        child: &Path,
        exclusions: &Exclusions,
    ) -> bool {
        let git = observation.subject.git.as_deref();
        let Value::Entries(entries) = &observation.value else {
            // In Git, a directory comes and goes with the files in it.
            return git.is_some() && !self.inspector.holds(observation, exclusions);
        };
        let name = path_text::encode(child.file_name().unwrap_or_default());
        let before = entries.get(&name).copied().unwrap_or(FileKind::Absent);
        let index = self.inspector.tracked(git);
        !exclusions.covers(child) && self.inspector.kind(child, index.as_deref()) != before
    }

    fn tree(&mut self, position: Position, path: &Path, in_index: bool) {
        let observation = self.observed.observation(position);
        let subject = &observation.subject;
        let is_tracked = || {
            let index = self.inspector.tracked(subject.git.as_deref());
            in_index || index.is_none_or(|index| index.covers(path))
        };
        let is_inside = path.starts_with(&subject.path)
            && !self.observed.traces[position.0].exclusions.covers(path)
            && is_tracked();
        if !is_inside && !subject.path.starts_with(path) {
            return;
        }
        if observation.value == Value::Dirty(true) {
            // One more change leaves it dirty, unless this one undid the last.
            self.needs_scan = true;
        } else {
            self.test(position, |_, _, _| true);
        }
    }

    fn index(&mut self, top: &Path, git: &GitWatch) {
        let now = self.inspector.index(top).unwrap_or_default();
        let before = std::mem::replace(&mut *git.index.lock(), Arc::clone(&now));
        if Arc::ptr_eq(&before, &now) {
            return;
        }
        for path in before.differences(&now) {
            self.needs_scan = true;
            self.path(&path, true);
        }
        let is_of_dirt =
            |it: &Position| self.observed.observation(*it).subject.aspect == Aspect::Dirty;
        self.needs_scan |= git.of_refs.iter().any(is_of_dirt);
    }

    fn refs(&mut self, git: &GitWatch) {
        for &position in &git.of_refs {
            self.test(position, |check, observation, exclusions| {
                !check.inspector.holds(observation, exclusions)
            });
        }
    }

    fn test(
        &mut self,
        position: Position,
        is_contradicted: impl FnOnce(&Self, &Observation, &Exclusions) -> bool,
    ) {
        let (number, index) = position;
        let observation = self.observed.observation(position);
        let adds_nothing = self
            .first_contradicted
            .get(&number)
            .is_some_and(|first| *first <= index);
        if adds_nothing
            || !is_contradicted(self, observation, &self.observed.traces[number].exclusions)
        {
            return;
        }
        if observation.certain {
            self.first_contradicted.insert(number, index);
        } else {
            self.needs_scan = true;
        }
    }
}
