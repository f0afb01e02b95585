//! The files that a work tree tracks.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::ops::Bound;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// Git's index, without the files' contents. Every path in its interface is absolute.
#[derive(Debug, Default)]
pub(crate) struct Index {
    top: PathBuf,
    /// By the path from `top`.
    entries: BTreeMap<Vec<u8>, IndexEntry>,
    has_unwatched: bool,
    has_attributes: bool,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct IndexEntry {
    /// The commit, if this is a submodule.
    pub(crate) submodule: Option<Box<str>>,
    /// Git does not look at the file on disk: it is skip-worktree or assume-unchanged.
    pub(crate) is_unwatched: bool,
    /// Whether it is executable, if Git ignores that bit on disk (`core.fileMode` is off).
    is_executable: Option<bool>,
}

impl Index {
    /// Parses the output of `git ls-files -z -v --stage`: `TAG MODE OBJECT STAGE\tPATH`.
    pub(super) fn parse(top: &Path, listing: &[u8], ignores_modes: bool) -> Self {
        let parse_line = |line: &[u8]| {
            let tab = memchr::memchr(b'\t', line)?;
            let mut fields = str::from_utf8(&line[..tab]).ok()?.split(' ');
            let (tag, mode, object) = (fields.next()?, fields.next()?, fields.next()?);
            let entry = IndexEntry {
                submodule: (mode == "160000").then(|| object.into()),
                is_unwatched: !matches!(tag, "H" | "M"),
                is_executable: ignores_modes.then_some(mode == "100755"),
            };
            Some((line[tab + 1..].to_vec(), entry))
        };
        let lines = listing.split(|&byte| byte == 0);
        let entries: BTreeMap<_, _> = lines.filter_map(parse_line).collect();
        Self {
            top: top.to_owned(),
            has_unwatched: entries.values().any(|entry| entry.is_unwatched),
            has_attributes: entries.keys().any(|key| key.ends_with(b".gitattributes")),
            entries,
        }
    }

    /// Whether any `.gitattributes` file is tracked.
    pub(crate) fn has_attributes(&self) -> bool {
        self.has_attributes
    }

    /// Whether anything at or below `path` is [unwatched](IndexEntry::is_unwatched).
    pub(crate) fn has_unwatched(&self, path: &Path) -> bool {
        let below = || self.below(path).map(|(_, entry)| entry);
        self.has_unwatched && below().chain(self.get(path)).any(|it| it.is_unwatched)
    }

    /// Whether the file at `path` may differ from the commit while Git calls the work tree clean.
    /// Nix reads a clean work tree from its commit.
    pub(crate) fn may_overlook(&self, path: &Path) -> bool {
        let differs = |is_executable: bool| {
            let metadata = path.symlink_metadata();
            metadata.is_ok_and(|it| it.is_file() && (it.mode() & 0o100 != 0) != is_executable)
        };
        let entry = self.get(path);
        entry.is_some_and(|it| it.is_unwatched || it.is_executable.is_some_and(differs))
    }

    pub(crate) fn get(&self, path: &Path) -> Option<&IndexEntry> {
        self.entries.get(self.key(path)?)
    }

    /// Whether `path` is tracked, or is a directory with something tracked in it.
    pub(crate) fn covers(&self, path: &Path) -> bool {
        self.get(path).is_some() || self.below(path).next().is_some()
    }

    /// The entries at any depth below `directory`.
    pub(crate) fn below(&self, directory: &Path) -> impl Iterator<Item = (PathBuf, &IndexEntry)> {
        let range = self.prefix(directory).map(|prefix| {
            let from_prefix = self.entries.range(prefix.clone()..);
            from_prefix.take_while(move |(key, _)| key.starts_with(&prefix))
        });
        let entries = range.into_iter().flatten();
        entries.map(|(key, entry)| (self.path(key), entry))
    }

    /// The names directly in `directory`. It takes no longer if much lies deeper.
    pub(crate) fn children(&self, directory: &Path) -> Vec<OsString> {
        let mut names = Vec::new();
        let Some(prefix) = self.prefix(directory) else {
            return names;
        };
        let mut from = Bound::Included(prefix.clone());
        while let Some((key, _)) = self.entries.range((from, Bound::Unbounded)).next()
            && let Some(rest) = key.strip_prefix(&prefix[..])
        {
            let name = rest.split(|&byte| byte == b'/').next().unwrap_or(rest);
            names.push(OsStr::from_bytes(name).to_owned());
            from = if name.len() == rest.len() {
                Bound::Excluded(key.clone())
            } else {
                // `0` is the byte after `/`, so this skips the subdirectory.
                Bound::Included([&prefix[..], name, b"0"].concat())
            };
        }
        names
    }

    /// The paths whose entries are not the same in `other`.
    pub(crate) fn differences(&self, other: &Self) -> Vec<PathBuf> {
        let mut paths = Vec::new();
        for (one, another) in [(self, other), (other, self)] {
            for (key, entry) in &one.entries {
                if another.entries.get(key) != Some(entry) {
                    paths.push(one.path(key));
                }
            }
        }
        paths
    }

    fn key<'a>(&self, path: &'a Path) -> Option<&'a [u8]> {
        Some(path.strip_prefix(&self.top).ok()?.as_os_str().as_bytes())
    }

    fn prefix(&self, directory: &Path) -> Option<Vec<u8>> {
        match self.key(directory)? {
            [] => Some(Vec::new()),
            key => Some([key, b"/"].concat()),
        }
    }

    fn path(&self, key: &[u8]) -> PathBuf {
        self.top.join(OsStr::from_bytes(key))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn directories_are_implied_by_the_files_in_them() {
        let files = ["a.b", "a/x", "a/y/z", "a0", "ab/c"];
        let listing = files.map(|file| format!("H 100644 0 0\t{file}\0")).concat();
        let index = Index::parse(Path::new("/top"), listing.as_bytes(), false);
        assert_eq!(index.children(Path::new("/top")), ["a.b", "a", "a0", "ab"]);
        assert_eq!(index.children(Path::new("/top/a")), ["x", "y"]);
        assert_eq!(index.below(Path::new("/top/a")).count(), 2);
        assert!(index.covers(Path::new("/top/a/y")));
        assert!(!index.covers(Path::new("/top/a/y/z/deeper")));
        assert!(!index.covers(Path::new("/elsewhere")));
    }
}
