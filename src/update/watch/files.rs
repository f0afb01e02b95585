//! A set of watched files.

use std::collections::BTreeSet;
use std::fs;
use std::ops::Bound;
use std::path::{Path, PathBuf};

use crate::config::Patterns;

/// Files and directories, present or not. All paths are absolute.
#[derive(Clone, Default, PartialEq)]
pub(super) struct Files {
    pub(super) repo: PathBuf,
    /// Each with all that lies below it.
    pub(super) paths: BTreeSet<PathBuf>,
    /// What is left out below `paths`.
    pub(super) ignored: BTreeSet<PathBuf>,
    /// They overrule `paths`, and a later list overrules an earlier one.
    pub(super) patterns: Vec<Patterns>,
    /// Directories that hold a member, so that moving one is a change.
    pub(super) holders: BTreeSet<PathBuf>,
}

/// What is on disk of a set.
#[derive(Default)]
pub(super) struct Listing {
    /// Where a change can happen.
    pub(super) directories: BTreeSet<PathBuf>,
    pub(super) files: BTreeSet<PathBuf>,
}

impl Files {
    pub(super) fn of(repo: &Path, paths: impl IntoIterator<Item = impl AsRef<Path>>) -> Self {
        Self {
            repo: repo.to_owned(),
            paths: paths.into_iter().map(|path| repo.join(path)).collect(),
            ..Self::default()
        }
    }

    pub(super) fn contains(&self, path: &Path) -> bool {
        let verdict = |relative| {
            self.patterns
                .iter()
                .rev()
                .find_map(|list| list.verdict(relative))
        };
        let named = || {
            let mut decisive = path
                .ancestors()
                .filter(|above| self.paths.contains(*above) || self.ignored.contains(*above));
            decisive
                .next()
                .is_some_and(|nearest| self.paths.contains(nearest))
        };
        let relative = path.strip_prefix(&self.repo).ok();
        relative.and_then(verdict).unwrap_or_else(named)
            && !in_git_directory(relative.unwrap_or(path))
    }

    /// Whether a change to `path`, which may be a directory that was moved, can change the set.
    pub(super) fn concerns(&self, path: &Path) -> bool {
        self.contains(path) || self.holders.contains(path) || self.leads_to_member(path)
    }

    /// Whether a member can lie below `directory`.
    pub(super) fn may_hold(&self, directory: &Path) -> bool {
        let reaches = |relative: &Path| {
            self.patterns
                .iter()
                .flat_map(Patterns::bases)
                .any(|(base, depth)| match relative.strip_prefix(&base) {
                    Ok(below) => depth.is_none_or(|depth| below.iter().count() < depth),
                    Err(_) => base.starts_with(relative),
                })
        };
        let relative = directory.strip_prefix(&self.repo).ok();
        self.concerns(directory)
            || relative.is_some_and(|relative| reaches(relative) && !in_git_directory(relative))
    }

    fn leads_to_member(&self, directory: &Path) -> bool {
        let after = self
            .paths
            .range::<Path, _>((Bound::Excluded(directory), Bound::Unbounded));
        after
            .take_while(|path| path.starts_with(directory))
            .any(|path| self.contains(path))
    }

    /// Finds the members, never looking into `skip`, and adds what those that are links lead to.
    pub(super) fn list(&mut self, skip: &[PathBuf]) -> Listing {
        let mut listing = Listing::default();
        let outside = self
            .paths
            .iter()
            .filter(|path| !path.starts_with(&self.repo));
        let mut queue: Vec<PathBuf> = outside.filter_map(|path| existing_above(path)).collect();
        queue.push(self.repo.clone());
        while let Some(directory) = queue.pop() {
            if !listing.directories.insert(directory.clone()) {
                continue;
            }
            for (path, kind) in entries(&directory, skip) {
                if kind.is_dir() {
                    queue.extend(self.may_hold(&path).then_some(path));
                } else if self.concerns(&path) {
                    // A link among the sources in a directory is only a link to Nix.
                    let followed = kind.is_symlink() && !self.contains(&directory);
                    for real in followed.then(|| self.behind(&path)).into_iter().flatten() {
                        if !self.repo.starts_with(&real)
                            && !skip.iter().any(|s| real.starts_with(s))
                            && self.paths.insert(real.clone())
                        {
                            let above: Vec<_> = existing_above(&real).into_iter().collect();
                            listing.directories.retain(|seen| !above.contains(seen));
                            queue.extend(above);
                        }
                    }
                    if !self.holders.contains(&directory) {
                        self.holders
                            .extend(directory.ancestors().map(Path::to_owned));
                    }
                    listing.files.insert(path);
                }
            }
        }
        listing
    }

    /// Where the members at or below `link` really are.
    fn behind(&self, link: &Path) -> Vec<PathBuf> {
        let Ok(real) = link.canonicalize() else {
            return Vec::new();
        };
        if self.contains(link) {
            return vec![real];
        }
        self.paths
            .iter()
            .filter_map(|path| Some(real.join(path.strip_prefix(link).ok()?)))
            .collect()
    }
}

/// The nearest directory above `path` that exists.
pub(super) fn existing_above(path: &Path) -> Option<PathBuf> {
    path.ancestors()
        .skip(1)
        .find(|above| above.is_dir())
        .map(Path::to_owned)
}

/// The entries of `directory`, less those in `skip`, which are not even asked for their type.
pub(super) fn entries(
    directory: &Path,
    skip: &[PathBuf],
) -> impl Iterator<Item = (PathBuf, fs::FileType)> {
    let all = fs::read_dir(directory).into_iter().flatten().flatten();
    all.filter_map(|entry| {
        let path = Some(entry.path()).filter(|path| !skip.contains(path))?;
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
    fn patterns_add_to_the_paths_and_take_from_them() {
        let dir = tempfile::tempdir().unwrap();
        let repo = dir.path().canonicalize().unwrap();
        for path in [
            "src/a",
            "src/gen/b",
            "src/target/c",
            "x/y/v.json",
            "x/other",
            "real/r",
            "z/z",
        ] {
            fs::create_dir_all(repo.join(path).parent().unwrap()).unwrap();
            fs::write(repo.join(path), "").unwrap();
        }
        std::os::unix::fs::symlink("real/r", repo.join("link")).unwrap();
        let mut files = Files::of(&repo, ["src", "link", "absent/file"]);
        files.ignored.insert(repo.join("src/target"));
        files.patterns = vec![
            vec!["x/**/*.json".to_owned(), "!src/gen".to_owned()]
                .try_into()
                .unwrap(),
        ];
        let listed = files.list(&[]).files;
        assert_eq!(
            listed,
            ["link", "real/r", "src/a", "x/y/v.json"]
                .map(|path| repo.join(path))
                .into()
        );
        for (path, concerned) in [
            ("src/new", true),
            ("absent", true),
            ("x/y", true),
            ("x/other", false),
            ("z", false),
            ("src/.git/x", false),
        ] {
            assert_eq!(files.concerns(&repo.join(path)), concerned, "{path}");
        }
    }
}
