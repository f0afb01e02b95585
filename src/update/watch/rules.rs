//! From a changed path to the targets that it concerns.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::RwLock;

use super::files::{Files, in_git_directory};
use crate::cell::source;
use crate::step::Steps;
use crate::update::ledger::{Cause, Ledger, Target};

/// What is watched, as of one survey.
#[derive(Default)]
pub(super) struct Rules {
    pub(super) files: Vec<(Files, Vec<Target>)>,
    pub(super) sources: Vec<(source::Watch, Vec<Target>)>,
    pub(super) steps: Option<StepRules>,
    pub(super) git_index: Option<PathBuf>,
    /// For each target, those that a change to it may change in turn.
    pub(super) followers: BTreeMap<Target, BTreeSet<Target>>,
    pub(super) skip: Vec<PathBuf>,
}

pub(super) struct StepRules {
    pub(super) steps: Arc<Steps>,
    /// For each step, the cells that watch its outputs or those of later steps.
    pub(super) cells: BTreeMap<String, BTreeSet<Target>>,
    /// Absolute paths, and whether all that lies below counts.
    pub(super) watched: BTreeMap<PathBuf, bool>,
}

impl StepRules {
    pub(super) fn may_hold(&self, directory: &Path) -> bool {
        let holds = |(path, deep): (&PathBuf, &bool)| {
            path.starts_with(directory) || (*deep && directory.starts_with(path))
        };
        self.watched.iter().any(holds)
            && !directory
                .file_name()
                .is_some_and(|name| in_git_directory(name.as_ref()))
    }
}

impl Rules {
    fn targets(&self, repo: &Path, path: &Path) -> Vec<Target> {
        let mut targets = Vec::new();
        if self.skip.iter().any(|skipped| path.starts_with(skipped)) {
            return targets;
        }
        let files = self.files.iter().filter(|(files, _)| files.concerns(path));
        targets.extend(files.flat_map(|(_, targets)| targets).cloned());
        let sources = self
            .sources
            .iter()
            .filter(|(watch, _)| watch.concerns(path));
        targets.extend(sources.flat_map(|(_, targets)| targets).cloned());
        targets.extend((self.git_index.as_deref() == Some(path)).then_some(Target::Survey));
        if let (Some(rules), Ok(relative)) = (&self.steps, path.strip_prefix(repo)) {
            for step in rules.steps.affected_by(relative) {
                targets.extend([Target::Steps, Target::StepInput]);
                targets.extend(rules.cells.get(&step).into_iter().flatten().cloned());
            }
        }
        targets
    }

    pub(super) fn may_hold(&self, directory: &Path) -> bool {
        self.files
            .iter()
            .any(|(files, _)| files.may_hold(directory))
            || self
                .steps
                .as_ref()
                .is_some_and(|steps| steps.may_hold(directory))
    }
}

/// Notes changes in the ledger, by the rules of the latest survey.
pub(in crate::update) struct Router {
    pub(super) repo: PathBuf,
    rules: RwLock<Arc<Rules>>,
    ledger: Arc<Ledger>,
}

impl Router {
    pub(in crate::update) fn new(repo: &Path, ledger: Arc<Ledger>) -> Self {
        Self {
            repo: repo.to_owned(),
            rules: RwLock::default(),
            ledger,
        }
    }

    /// `path` is absolute, or starts at the repository's root.
    pub(in crate::update) fn changed(&self, path: &Path) {
        let path = self.repo.join(path);
        let targets = self.rules().targets(&self.repo, &path);
        if !targets.is_empty() {
            let relative = path
                .strip_prefix(&self.repo)
                .ok()
                .filter(|relative| *relative != "");
            let cause = Cause::new(format!("{} changed", relative.unwrap_or(&path).display()));
            self.ledger.mark(
                self.with_followers(targets),
                &Cause {
                    path: Some(path),
                    ..cause
                },
            );
        }
    }

    /// Some changes were missed.
    pub(super) fn anything_changed(&self) {
        let rules = self.rules();
        let targets = rules
            .files
            .iter()
            .map(|rule| &rule.1)
            .chain(rules.sources.iter().map(|rule| &rule.1));
        self.ledger.mark(
            targets.flatten().cloned(),
            &Cause::new("many files changed"),
        );
    }

    /// `targets`, and everything that depends on them.
    pub(in crate::update) fn with_followers(&self, mut targets: Vec<Target>) -> BTreeSet<Target> {
        let (rules, mut all) = (self.rules(), BTreeSet::new());
        while let Some(target) = targets.pop() {
            if all.insert(target.clone()) {
                targets.extend(rules.followers.get(&target).into_iter().flatten().cloned());
            }
        }
        all
    }

    pub(super) fn rules(&self) -> Arc<Rules> {
        Arc::clone(&self.rules.read())
    }

    pub(super) fn set_rules(&self, rules: Arc<Rules>) {
        *self.rules.write() = rules;
    }
}
