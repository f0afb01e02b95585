//! The paths that the `!` patterns of a `watch` list take away.

use std::path::{Path, PathBuf};

use crate::config::Patterns;

/// Paths whose changes never outdate an observation. The default excludes nothing.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Exclusions {
    repo: PathBuf,
    patterns: Patterns,
}

impl Exclusions {
    pub(crate) fn new(repo: &Path, patterns: &Patterns) -> Self {
        if patterns.only_adds() {
            return Self::default();
        }
        Self {
            repo: repo.to_owned(),
            patterns: patterns.clone(),
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.patterns.is_empty()
    }

    pub(crate) fn covers(&self, path: &Path) -> bool {
        let excluded = |relative| self.patterns.verdict(relative) == Some(false);
        !self.is_empty() && path.strip_prefix(&self.repo).is_ok_and(excluded)
    }

    /// Whether everything below `directory` is covered as well.
    pub(crate) fn covers_all_of(&self, directory: &Path) -> bool {
        self.covers(directory) && !self.patterns.adds_back()
    }
}
