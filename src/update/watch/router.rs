//! Turns changed paths into pending changes.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::RwLock;

use super::rules::Rules;
use crate::nix::observe::Inspector;
use crate::update::pending_changes::PendingChanges;
use crate::update::target::{Cause, Target};

/// Any thread may use it, including those that answer the kernel.
pub(crate) struct Router {
    pub(super) repo: PathBuf,
    pub(crate) inspector: Arc<Inspector>,
    rules: RwLock<Arc<Rules>>,
    changes: Arc<PendingChanges>,
}

impl Router {
    pub(crate) fn new(repo: &Path, changes: Arc<PendingChanges>) -> Self {
        Self {
            repo: repo.to_owned(),
            inspector: Arc::default(),
            rules: RwLock::default(),
            changes,
        }
    }

    /// Shuts the gates that a change to `path` concerns. It is absolute, or starts at the
    /// repository's root.
    pub(crate) fn changed(&self, path: &Path) {
        let path = self.repo.join(path);
        if self
            .inspector
            .masked()
            .iter()
            .any(|top| path.starts_with(top))
        {
            return;
        }
        let targets = self.rules().targets(&self.repo, &path, &self.inspector);
        if !targets.is_empty() {
            self.mark(targets, &Cause::changed(&self.repo, &path));
        }
    }

    /// Some changes were missed. The scan that follows finds the evaluations that they outdate.
    pub(super) fn anything_changed(&self) {
        let rules = self.rules();
        let files = rules.declared.files.iter().map(|rule| &rule.1);
        let sources = rules.declared.sources.iter().map(|rule| &rule.1);
        let targets = files
            .chain(sources)
            .flatten()
            .cloned()
            .chain([Target::Scan]);
        self.mark(targets.collect(), &Cause::new("many files changed"));
    }

    /// Marks `targets`, and everything that depends on them.
    pub(crate) fn mark(&self, targets: Vec<Target>, cause: &Cause) {
        self.changes.mark(self.with_followers(targets), cause);
    }

    pub(crate) fn with_followers(&self, mut targets: Vec<Target>) -> BTreeSet<Target> {
        let rules = self.rules();
        let mut all = BTreeSet::new();
        while let Some(target) = targets.pop() {
            if all.insert(target.clone()) {
                targets.extend(rules.followers.get(&target).into_iter().flatten().cloned());
            }
        }
        all
    }

    pub(crate) fn rules(&self) -> Arc<Rules> {
        Arc::clone(&self.rules.read())
    }

    pub(crate) fn set_rules(&self, rules: Arc<Rules>) {
        *self.rules.write() = rules;
    }
}
