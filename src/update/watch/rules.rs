//! What is watched, as of one scan.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::contradictions;
use super::file_set::{FileSet, in_git_directory};
use super::observed::Observed;
use crate::cell::source;
use crate::nix::observe::Inspector;
use crate::step::Steps;
use crate::update::target::Target;

#[derive(Default)]
pub(crate) struct Rules {
    pub(crate) declared: Arc<Declared>,
    pub(crate) observed: Observed,
    pub(crate) steps: Option<StepRules>,
    /// For each target, those that a change to it may change in turn.
    pub(crate) followers: BTreeMap<Target, BTreeSet<Target>>,
}

/// What follows from the configuration alone, each with the targets that it concerns.
#[derive(Default)]
pub(crate) struct Declared {
    pub(crate) files: Vec<(FileSet, Vec<Target>)>,
    pub(crate) sources: Vec<(source::Watch, Vec<Target>)>,
    pub(crate) directories: BTreeSet<PathBuf>,
}

pub(crate) struct StepRules {
    pub(crate) steps: Arc<Steps>,
    /// For each step, the cells that read its outputs or those of later steps.
    pub(crate) cells: BTreeMap<String, BTreeSet<Target>>,
    /// Absolute paths, and whether all that lies below counts.
    pub(crate) watched: BTreeMap<PathBuf, bool>,
}

impl Declared {
    pub(crate) fn targets(&self, path: &Path) -> Vec<Target> {
        let files = self.files.iter().filter(|(files, _)| files.concerns(path));
        let sources = self
            .sources
            .iter()
            .filter(|(watch, _)| watch.concerns(path));
        let lists = files.map(|rule| &rule.1).chain(sources.map(|rule| &rule.1));
        lists.flatten().cloned().collect()
    }
}

impl StepRules {
    pub(crate) fn may_hold(&self, directory: &Path) -> bool {
        let holds = |(path, is_deep): (&PathBuf, &bool)| {
            path.starts_with(directory) || (*is_deep && directory.starts_with(path))
        };
        let name = Path::new(directory.file_name().unwrap_or_default());
        self.watched.iter().any(holds) && !in_git_directory(name)
    }
}

impl Rules {
    /// The targets that a change to `path` concerns directly.
    pub(super) fn targets(&self, repo: &Path, path: &Path, inspector: &Inspector) -> Vec<Target> {
        let mut targets = self.declared.targets(path);
        targets.extend(contradictions::targets(&self.observed, path, inspector));
        if let (Some(rules), Ok(relative)) = (&self.steps, path.strip_prefix(repo)) {
            for step in rules.steps.affected_by(relative) {
                targets.extend([Target::Steps, Target::StepInput]);
                targets.extend(rules.cells.get(&step).into_iter().flatten().cloned());
            }
        }
        targets
    }

    /// Whether a new directory at this path has to be watched.
    pub(super) fn may_hold(&self, directory: &Path) -> bool {
        self.observed.may_hold(directory)
            || self
                .declared
                .files
                .iter()
                .any(|(files, _)| files.may_hold(directory))
            || self.steps.as_ref().is_some_and(|it| it.may_hold(directory))
    }
}
