//! Files that are watched because the configuration or the layout names them.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use crate::config::Patterns;
use crate::nix::git::WorkTree;
use crate::nix::observe::{FileKind, Inspector};

/// Files and directories, present or not. All paths are absolute.
#[derive(Default)]
pub(crate) struct FileSet {
    repo: PathBuf,
    /// Each with all that lies below it.
    paths: BTreeSet<PathBuf>,
    patterns: Patterns,
    /// What Git ignores is left out of the patterns, except at or below these, which they name.
    wanted_ignored: Vec<PathBuf>,
    work_tree: Option<WorkTree>,
    /// The members that were on disk at the last [`FileSet::list`].
    pub(crate) files: BTreeSet<PathBuf>,
    /// Where a member could come or go at that time.
    pub(crate) directories: BTreeSet<PathBuf>,
}

impl FileSet {
    pub(crate) fn of_paths(
        repo: &Path,
        paths: impl IntoIterator<Item = impl AsRef<Path>>,
        inspector: &Inspector,
    ) -> Self {
        let mut set = Self {
            repo: repo.to_owned(),
            ..Self::default()
        };
        for path in paths {
            set.add_with_links(&repo.join(path), inspector);
        }
        set.list(inspector);
        set
    }

    pub(crate) fn of_patterns(repo: &Path, patterns: &Patterns, inspector: &Inspector) -> Self {
        let mut set = Self {
            repo: repo.to_owned(),
            patterns: patterns.clone(),
            ..Self::default()
        };
        let bases = patterns.bases().map(|(base, _)| base);
        let bases: Vec<PathBuf> = bases.map(|base| repo.join(base)).collect();
        if bases.is_empty() {
            return set;
        }
        set.work_tree = WorkTree::around(repo);
        set.wanted_ignored = Vec::from_iter(set.ignored(bases));
        set.list(inspector);
        let links: Vec<_> = set
            .files
            .iter()
            .filter(|it| it.is_symlink())
            .cloned()
            .collect();
        for link in &links {
            set.add_with_links(link, inspector);
        }
        if !links.is_empty() {
            set.list(inspector);
        }
        set
    }

    /// Whether a change to `path`, which may be a directory that was moved, can change the set.
    pub(crate) fn concerns(&self, path: &Path) -> bool {
        has_at_or_below(&self.files, path)
            || has_at_or_below(&self.paths, path)
            || (self.contains(path) && self.ignored(vec![path.to_owned()]).is_empty())
    }

    /// Whether a member can lie below `directory`.
    pub(crate) fn may_hold(&self, directory: &Path) -> bool {
        self.reaches(directory) && self.ignored(vec![directory.to_owned()]).is_empty()
    }

    fn add_with_links(&mut self, path: &Path, inspector: &Inspector) {
        let (links, end) = inspector.resolve(path, true, |_| false);
        self.paths.extend(links);
        if !self.repo.starts_with(&end) {
            self.paths.insert(end);
        }
    }

    /// Whether `path` is a member, unless Git ignores it.
    fn contains(&self, path: &Path) -> bool {
        let matches = |relative| self.patterns.contains(relative) && !in_git_directory(relative);
        path.ancestors().any(|above| self.paths.contains(above))
            || path.strip_prefix(&self.repo).is_ok_and(matches)
    }

    fn reaches(&self, directory: &Path) -> bool {
        let by_pattern = |relative: &Path| {
            let reaches =
                |(base, depth): (PathBuf, Option<usize>)| match relative.strip_prefix(&base) {
                    Ok(below) => depth.is_none_or(|depth| below.iter().count() < depth),
                    Err(_) => base.starts_with(relative),
                };
            !in_git_directory(relative) && self.patterns.bases().any(reaches)
        };
        self.contains(directory)
            || has_at_or_below(&self.paths, directory)
            || directory.strip_prefix(&self.repo).is_ok_and(by_pattern)
    }

    /// Those of `paths` that are left out because Git ignores them.
    fn ignored(&self, mut paths: Vec<PathBuf>) -> BTreeSet<PathBuf> {
        paths.retain(|path| {
            let is_related = |named: &PathBuf| path.starts_with(named) || named.starts_with(path);
            path.starts_with(&self.repo)
                && *path != self.repo
                && !self
                    .wanted_ignored
                    .iter()
                    .chain(&self.paths)
                    .any(is_related)
        });
        let work_tree = self.work_tree.as_ref().filter(|_| !paths.is_empty());
        // If Git fails, watching too much is the safe mistake.
        work_tree
            .and_then(|git| git.ignored(&paths).ok())
            .unwrap_or_default()
    }

    fn list(&mut self, inspector: &Inspector) {
        let mut level = vec![self.repo.clone()];
        for path in self
            .paths
            .iter()
            .filter(|path| !path.starts_with(&self.repo))
        {
            self.directories
                .extend(path.ancestors().skip(1).map(Path::to_owned));
            level.extend(path.parent().map(Path::to_owned));
        }
        // Level by level, so that Git is asked once for each.
        while !level.is_empty() {
            let mut found = Vec::new();
            for directory in std::mem::take(&mut level) {
                for (name, kind) in inspector.entries(&directory, None) {
                    let path = directory.join(name);
                    let is_directory = kind == FileKind::Directory;
                    if self.contains(&path) || (is_directory && self.reaches(&path)) {
                        found.push((path, is_directory));
                    }
                }
                self.directories.insert(directory);
            }
            let ignored = self.ignored(found.iter().map(|(path, _)| path.clone()).collect());
            for (path, is_directory) in found {
                if ignored.contains(&path) {
                    continue;
                }
                if is_directory {
                    level.push(path);
                } else {
                    self.files.insert(path);
                }
            }
        }
    }
}

pub(super) fn has_at_or_below(paths: &BTreeSet<PathBuf>, directory: &Path) -> bool {
    let mut from = paths.range::<Path, _>((
        std::ops::Bound::Included(directory),
        std::ops::Bound::Unbounded,
    ));
    from.next().is_some_and(|path| path.starts_with(directory))
}

/// The entries of `directory`, less those in `masked`, which are not even asked for their type.
pub(super) fn entries(
    directory: &Path,
    masked: &[PathBuf],
) -> impl Iterator<Item = (PathBuf, fs::FileType)> {
    let all = fs::read_dir(directory).into_iter().flatten().flatten();
    all.filter_map(|entry| {
        let path = Some(entry.path()).filter(|path| !masked.contains(path))?;
        Some((path, entry.file_type().ok()?))
    })
}

pub(super) fn in_git_directory(path: &Path) -> bool {
    path.iter().any(|part| part == ".git")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_add_and_take_away_and_links_are_followed() {
        let directory = tempfile::tempdir().unwrap();
        let repo = directory.path().canonicalize().unwrap();
        for path in [
            "src/a",
            "src/gen/b",
            "x/y/v.json",
            "x/other",
            "real/r",
            "z/z",
        ] {
            fs::create_dir_all(repo.join(path).parent().unwrap()).unwrap();
            fs::write(repo.join(path), "").unwrap();
        }
        std::os::unix::fs::symlink("real/r", repo.join("link")).unwrap();
        let patterns = ["src", "link", "absent/file", "x/**/*.json", "!src/gen"];
        let patterns = patterns.map(str::to_owned).to_vec().try_into().unwrap();
        let set = FileSet::of_patterns(&repo, &patterns, &Inspector::default());
        let members = ["link", "real/r", "src/a", "x/y/v.json"];
        assert_eq!(set.files, members.map(|path| repo.join(path)).into());
        for (path, is_concerned) in [
            ("src/new", true),
            ("x/y", true),
            ("x/other", false),
            ("z", false),
            ("src/.git/x", false),
        ] {
            assert_eq!(set.concerns(&repo.join(path)), is_concerned, "{path}");
        }
        assert!(set.may_hold(&repo.join("absent")));
    }
}
