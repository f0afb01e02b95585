//! From a changed path to the evaluations whose observations it contradicts.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use super::file_set::has_at_or_below;
use super::observed::{GitWatch, Observed, Position};
use crate::nix::observe::{Aspect, Exclusions, FileKind, Inspector, Observation, Value};
use crate::nix::path_text;
use crate::update::target::Target;

/// A larger file is taken to have changed, since hashing it would hold up the writer.
const MAX_HASHED_BYTES: u64 = 256 << 10;

/// The targets that a change to `path` outdates. [`Target::Scan`] stands for those that it may.
pub(super) fn targets(observed: &Observed, path: &Path, inspector: &Inspector) -> Vec<Target> {
    let mut check = Check {
        observed,
        inspector,
        first_contradicted: BTreeMap::new(),
        needs_scan: false,
    };
    check.path(path, false);
    for (top, git) in &observed.work_trees {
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
        let users = observed.traces[number].users.iter();
        targets.extend(users.filter(|it| it.1 > first).map(|it| it.0.clone()));
    }
    if check.needs_scan {
        targets.push(Target::Scan);
    }
    targets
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
