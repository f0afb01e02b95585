//! A set's files at one moment, and what has to be watched to learn that they have changed.

use std::collections::BTreeSet;
use std::ops::Bound;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use super::disk::{Consulted, Disk};
use super::expr::Expression;
use super::import::Listing;
use super::stack::Worker;
use super::{File, FileSet, FileType};
use crate::error::Result;

/// The outcome of evaluating an expression and listing its files. A failure is kept here too,
/// because what to watch for its fix is known all the same.
pub(crate) struct Selection {
    expression: Expression,
    listing: Result<Listing>,
    consulted: Consulted,
    directories: BTreeSet<PathBuf>,
    /// Runs [`admits`], which is asked about every write near the set. It starts on first use.
    worker: OnceLock<Result<Worker<PathBuf, Result<bool>>>>,
}

impl Selection {
    /// Lists the files of `expression` under `root`.
    pub(crate) fn new(expression: Expression, root: &Path) -> Self {
        let mut directories = BTreeSet::new();
        let listing = expression.to_source(root).and_then(|source| {
            source.listing(|directory| {
                directories.insert(directory.to_owned());
            })
        });
        let disk = expression.disk();
        let mut consulted = expression.consulted();
        let root_kind = disk.kind(root).unwrap_or(None);
        consulted.types.insert(root.to_owned(), root_kind);
        let is_directory = |path: &&Path| {
            !disk.skips(path)
                && disk
                    .kind(path)
                    .is_ok_and(|k| k == Some(FileType::Directory))
        };
        for path in consulted.types.keys().chain(&consulted.contents) {
            let parent = path.ancestors().skip(1).find(is_directory);
            directories.extend(parent.map(Path::to_owned));
        }
        Self {
            expression,
            listing,
            consulted,
            directories,
            worker: OnceLock::new(),
        }
    }

    /// The regular files and symbolic links, relative to the root and sorted by component.
    pub(crate) fn files(&self) -> Result<&[(PathBuf, FileType)]> {
        self.listing
            .as_ref()
            .map(Listing::entries)
            .map_err(Clone::clone)
    }

    /// The directories in which a change can matter, each without its subdirectories. Those of
    /// imported files and of Git's index are among them.
    pub(crate) fn directories(&self) -> &BTreeSet<PathBuf> {
        &self.directories
    }

    /// Whether a change at the absolute `path`, which may be gone by now, can change the outcome.
    ///
    /// A directory that is gone matters only if this selection had files in it. So a change that
    /// came while a newer selection was being made must be put to that one too.
    pub(crate) fn could_matter(&self, path: &Path) -> bool {
        if self.expression.disk().skips(path) {
            return false;
        }
        self.affects_evaluation(path)
            || self.listing.as_ref().is_ok_and(|files| files.covers(path))
            // An error in a filter will be reported by the next selection.
            || self.could_join(path).unwrap_or(true)
    }

    /// Whether something that the expression read or probed is at or below `path`, and may differ.
    fn affects_evaluation(&self, path: &Path) -> bool {
        let onwards = (Bound::Included(path), Bound::Unbounded);
        let next_read = self.consulted.contents.range::<Path, _>(onwards).next();
        if next_read.is_some_and(|read| read.starts_with(path)) {
            return true;
        }
        let probed = self.consulted.types.range::<Path, _>(onwards);
        let mut probed = probed.take_while(|(probed, _)| probed.starts_with(path));
        probed.any(|(probed, was)| {
            // A new directory on the way to a missing path has to be watched in turn.
            let is_on_the_way = was.is_none() && probed != path;
            is_on_the_way || self.expression.disk().kind(probed).ok() != Some(*was)
        })
    }

    /// Whether `path`, or a file below it, could become a member.
    fn could_join(&self, path: &Path) -> Result<bool> {
        let Ok(set) = self.expression.set() else {
            return Ok(false);
        };
        let is_near = |base: &Path| path.starts_with(base) || base.starts_with(path);
        if !set.base().is_some_and(is_near) {
            return Ok(false);
        }
        let worker = self.worker.get_or_init(|| {
            let set = set.clone();
            let disk = self.expression.disk().clone();
            Worker::start(move |path: PathBuf| admits(&set, &path, &disk))
        });
        worker
            .as_ref()
            .map_err(Clone::clone)?
            .ask(path.to_owned())?
    }
}

/// Whether the set could hold `path`, or files below it.
fn admits(set: &FileSet, path: &Path, disk: &Disk) -> Result<bool> {
    let Some(parent) = path.parent() else {
        return Ok(true);
    };
    let rule = set.rule.at(parent)?;
    if rule.is_nothing() {
        return Ok(false);
    }
    let holds = |kind| rule.holds(&File::new(path, kind));
    match disk.kind(path)? {
        Some(kind @ FileType::Directory) => Ok(!rule.enter(&File::new(path, kind))?.is_nothing()),
        Some(kind) => holds(kind),
        None => Ok(holds(FileType::Regular)? || holds(FileType::Symlink)?),
    }
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::process::Command;

    use super::*;

    struct Repo(
        PathBuf,
        #[expect(dead_code, reason = "it cleans up")] tempfile::TempDir,
    );

    impl Repo {
        fn new(script: &str) -> Self {
            let directory = tempfile::tempdir().unwrap();
            let repo = Self(fs::canonicalize(&directory).unwrap(), directory);
            repo.sh(script);
            repo
        }

        fn sh(&self, script: &str) {
            let status = Command::new("sh")
                .args(["-ec", script])
                .current_dir(&self.0)
                .status();
            assert!(status.unwrap().success());
        }

        fn select(&self, text: &str) -> Selection {
            let expression = Expression::evaluate("set", text, &self.0, &[self.0.join("view")]);
            Selection::new(expression, &self.0)
        }

        /// Those of `paths` that could matter.
        fn mattering(&self, selection: &Selection, paths: &'static str) -> String {
            let matters = |path: &&str| selection.could_matter(&self.0.join(path));
            paths
                .split(' ')
                .filter(matters)
                .collect::<Vec<_>>()
                .join(" ")
        }
    }

    #[test]
    fn only_a_change_inside_the_set_matters() {
        let repo =
            Repo::new("mkdir -p api/v1 api/old; touch api/v1/a.proto api/notes.md top.proto");
        let selection =
            repo.select(r#"difference (fileFilter (f: f.hasExt "proto") ./api) ./api/old"#);
        repo.sh("mv api/v1 moved; mkdir api/v2; touch api/b.proto api/old/c.proto");
        let inside = "api api/v1 api/v2 api/b.proto api/gone.proto";
        assert_eq!(repo.mattering(&selection, inside), inside);
        let outside = "top.proto moved api/notes.md api/gone.swp api/old api/old/c.proto";
        assert_eq!(repo.mattering(&selection, outside), "");
        assert!(!selection.directories().contains(&repo.0.join("api/old")));
    }

    #[test]
    fn what_the_expression_consulted_is_watched_even_after_a_failure() {
        let repo = Repo::new("git init -q; mkdir nix; echo ../later/file >nix/set.nix");
        let selection = repo.select("union (gitTracked ./.) (import ./nix/set.nix)");
        assert!(selection.files().is_err());
        repo.sh("mkdir later");
        let paths = "nix/set.nix nix/other.nix .git/index .git/HEAD later other";
        assert_eq!(
            repo.mattering(&selection, paths),
            "nix/set.nix .git/index later"
        );
        for directory in ["", ".git", "nix"] {
            assert!(selection.directories().contains(&repo.0.join(directory)));
        }
    }

    #[test]
    fn a_mount_point_counts_as_an_empty_directory() {
        let repo = Repo::new("mkdir view; touch a view/b");
        for text in ["./.", "unions [ ./a ./view (maybeMissing ./view/b) ]"] {
            let selection = repo.select(text);
            assert_eq!(
                selection.files().unwrap(),
                [("a".into(), FileType::Regular)]
            );
            assert_eq!(repo.mattering(&selection, "a view view/b"), "a");
            assert!(!selection.directories().contains(&repo.0.join("view")));
        }
    }
}
