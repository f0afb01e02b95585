//! The file set type and its operations.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::disk::{Consulted, Disk, Found};
use super::git::{self, Submodules};
use super::rule::{Predicate, Rule};
use super::{File, FileType, Source, stack, trace, walk};
use crate::error::Result;
use crate::sys::mounts;

/// A set of local files. It holds no directories, so an empty directory is in no set.
///
/// A set is lazy. Making one checks only the paths that it is given. Directories are read each
/// time that the files are asked for, and only those that can hold one of them.
///
/// A relative path starts at the working directory. A symbolic link at the end of a path is a file
/// like any other, and is not followed. A turnkey mount counts as an empty directory, unless the set
/// was given a path in it.
#[derive(Clone, Default)]
#[must_use]
pub struct FileSet {
    base: Option<PathBuf>,
    /// The rule for `/`.
    pub(super) rule: Rule,
}

impl FileSet {
    /// No files, and no [base](Self::base): it fits under any root, and changes no union.
    pub fn empty() -> Self {
        Self::default()
    }

    /// The file at `path`, or all files below it if it is a directory. It must exist.
    #[doc(alias = "from_source")]
    pub fn from_path(path: impl AsRef<Path>) -> Result<Self> {
        existing("from_path", path.as_ref()).map(|found| Self::whole(&found))
    }

    /// Like [`from_path`](Self::from_path), but [empty](Self::empty) if there is no such path.
    pub fn maybe_missing(path: impl AsRef<Path>) -> Result<Self> {
        let found = Disk::default().resolve(path.as_ref())?;
        Ok(found.as_ref().map(Self::whole).unwrap_or_default())
    }

    /// The files at or below `path` for which `predicate` is true.
    pub fn file_filter(
        predicate: impl Fn(&File<'_>) -> bool + Send + Sync + 'static,
        path: impl AsRef<Path>,
    ) -> Result<Self> {
        let found = existing("file_filter", path.as_ref())?;
        let test = Arc::new(move |file: &File<'_>| Ok(predicate(file)));
        Ok(Self::files_where(&found, test))
    }

    /// What `fromSource (lib.cleanSource path)` holds: the files at or below `path`, without
    /// version control data, editors' backups, `*.o`, `*.so`, `result*` links and special files.
    ///
    /// `fromSource` of a plain path is [`from_path`](Self::from_path).
    #[doc(alias = "from_source")]
    pub fn from_clean_source(path: impl AsRef<Path>) -> Result<Self> {
        let found = existing("from_clean_source", path.as_ref())?;
        let test = Arc::new(|file: &File<'_>| Ok(file.is_clean()));
        Ok(Self::entries_where(&found, test))
    }

    /// The files in the index of the Git working tree whose top directory is `path`, without
    /// submodules. As in Nix, it leaves out files with the `export-ignore` attribute.
    pub fn git_tracked(path: impl AsRef<Path>) -> Result<Self> {
        Self::git_tracked_with(Submodules::Skip, path)
    }

    /// [`git_tracked`](Self::git_tracked) with a choice about submodules. As in Nix,
    /// [`Submodules::Recurse`] ignores `export-ignore`.
    pub fn git_tracked_with(submodules: Submodules, path: impl AsRef<Path>) -> Result<Self> {
        let found = existing("git_tracked", path.as_ref())?;
        Self::tracked(&found, submodules, &mut Consulted::default())
    }

    /// The files that are in either set.
    pub fn union(self, other: Self) -> Self {
        Self::unions([self, other])
    }

    /// The files that are in any of the sets. The base is the deepest one that holds all of theirs.
    pub fn unions(sets: impl IntoIterator<Item = Self>) -> Self {
        let (bases, rules): (Vec<_>, Vec<_>) = sets.into_iter().map(|s| (s.base, s.rule)).unzip();
        let base = bases.into_iter().flatten().reduce(|mut common, base| {
            while !base.starts_with(&common) && common.pop() {}
            common
        });
        let rule = Rule::union(rules);
        Self { base, rule }
    }

    /// The files that are in both sets. The base is the deeper of the two, and there is none if
    /// neither lies in the other.
    pub fn intersection(self, other: Self) -> Self {
        let base = match (self.base, other.base) {
            (Some(a), Some(b)) if a.starts_with(&b) => a,
            (Some(a), Some(b)) if b.starts_with(&a) => b,
            _ => return Self::empty(),
        };
        Self {
            base: Some(base),
            rule: self.rule.intersection(other.rule),
        }
    }

    /// The files of this set that are not in `other`. The base stays as it is.
    pub fn difference(self, other: Self) -> Self {
        Self {
            base: self.base,
            rule: self.rule.difference(other.rule),
        }
    }

    /// The directory outside which no file can affect the set.
    pub fn base(&self) -> Option<&Path> {
        self.base.as_deref()
    }

    /// The absolute path of each file, sorted by component.
    pub fn to_list(&self) -> Result<Vec<PathBuf>> {
        self.list(&self.disk()?)
    }

    /// The files as a tree whose top is the directory `root`.
    ///
    /// The [base](Self::base) must lie in `root`, wherever the files happen to be now, so that
    /// adding a file can never break what works today.
    pub fn to_source(&self, root: impl AsRef<Path>) -> Result<Source> {
        self.source(root.as_ref(), self.disk()?)
    }

    /// Prints the set as a tree on standard error.
    pub fn trace(&self) -> Result<()> {
        self.print(&self.disk()?)
    }

    /// Prints the set as [`trace`](Self::trace) does, and returns it.
    pub fn trace_val(self) -> Result<Self> {
        self.trace().map(|()| self)
    }

    /// The set that `rule` describes in `directory`.
    pub(super) fn new(directory: &Path, rule: Rule) -> Self {
        Self {
            base: Some(directory.to_owned()),
            rule: rule.below(directory),
        }
    }

    pub(super) fn tracked(
        top: &Found,
        submodules: Submodules,
        consulted: &mut Consulted,
    ) -> Result<Self> {
        Ok(Self::new(
            &top.path,
            git::tracked(top, submodules, consulted)?,
        ))
    }

    /// The file that was found, or every file below it.
    pub(super) fn whole(found: &Found) -> Self {
        Self::part(found, Rule::All)
    }

    pub(super) fn files_where(found: &Found, test: Predicate) -> Self {
        Self::part(found, Rule::Files(test))
    }

    /// A source filter is not asked about the source's own path.
    pub(super) fn entries_where(found: &Found, test: Predicate) -> Self {
        if found.is_directory() {
            Self::part(found, Rule::Entries(test))
        } else {
            Self::whole(found)
        }
    }

    fn part(found: &Found, rule: Rule) -> Self {
        let rule = match found.path.file_name() {
            Some(name) if !found.is_directory() => Rule::file(name.as_ref()).intersection(rule),
            _ => rule,
        };
        Self::new(found.directory(), rule)
    }

    /// The absolute path of each file.
    pub(super) fn list(&self, disk: &Disk) -> Result<Vec<PathBuf>> {
        let mut files = Vec::new();
        if let Some(base) = self.base() {
            walk::walk(&self.rule, base, disk, &mut |path, kind| {
                if kind != FileType::Directory {
                    files.push(path.to_owned());
                }
                Ok(())
            })?;
        }
        Ok(files)
    }

    pub(super) fn source(&self, root: &Path, disk: Disk) -> Result<Source> {
        Source::new(self.rule.clone(), self.base(), root, disk)
    }

    pub(super) fn print(&self, disk: &Disk) -> Result<()> {
        trace::print(&self.rule, self.base(), disk)
    }

    /// The disk without the turnkey mounts that the caller did not name.
    fn disk(&self) -> Result<Disk> {
        let mut skipped = mounts::turnkey_directories();
        skipped.retain(|mount| self.base().is_some_and(|base| mount.starts_with(base)));
        if skipped.is_empty() {
            return Ok(Disk::default());
        }
        stack::on_large_stack(|| {
            skipped.retain(|mount| {
                let from_root = mount.strip_prefix("/").unwrap_or(mount);
                !self.rule.includes_by_name(from_root)
            });
            Ok(Disk::skipping(skipped))
        })
    }
}

impl fmt::Debug for FileSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FileSet")
            .field("base", &self.base)
            .finish_non_exhaustive()
    }
}

/// Looks up the path that the caller gave to `function`.
fn existing(function: &str, path: &Path) -> Result<Found> {
    let disk = Disk::default();
    let missing = || disk.missing(&format!("the path given to `{function}`"), path);
    disk.resolve(path)?.ok_or_else(missing)
}
