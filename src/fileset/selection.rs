//! A set's files at one moment, and what has to be watched to learn that they have changed.

use std::collections::BTreeSet;
use std::ops::Bound;
use std::path::{Path, PathBuf};

use super::disk::{Consulted, Disk};
use super::expr::Expression;
use super::import::Listing;
use super::{File, FileSet, FileType, stack};
use crate::error::Result;

/// The outcome of evaluating an expression and listing its files. A failure is kept here too,
/// because what to watch for its mending is known all the same.
pub(crate) struct Selection {
    expression: Expression,
    listing: Result<Listing>,
    consulted: Consulted,
    directories: BTreeSet<PathBuf>,
}

impl Selection {
    /// Lists the files of `expression` under `root`.
    pub(crate) fn new(expression: Expression, root: &Path) -> Self {
        let mut directories = BTreeSet::new();
        let listing = expression.to_source(root).and_then(|source| {
            source.listing(|directory| directories.extend([directory.to_owned()]))
        });
        let (disk, mut consulted) = (expression.disk(), expression.consulted());
        let root_kind = disk.kind(root).unwrap_or(None);
        consulted.types.insert(root.to_owned(), root_kind);
        let is_directory = |path: &&Path| {
            !disk.skips(path)
                && disk
                    .kind(path)
                    .is_ok_and(|k| k == Some(FileType::Directory))
        };
        for path in consulted.types.keys().chain(&consulted.contents) {
            let holder = path.ancestors().skip(1).find(is_directory);
            directories.extend(holder.map(Path::to_owned));
        }
        Self {
            expression,
            listing,
            consulted,
            directories,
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
        let disk = self.expression.disk();
        if disk.skips(path) {
            return false;
        }
        let onwards = (Bound::Included(path), Bound::Unbounded);
        let next_read = self.consulted.contents.range::<Path, _>(onwards).next();
        let probed = self.consulted.types.range::<Path, _>(onwards);
        let mut probed = probed.take_while(|(probed, _)| probed.starts_with(path));
        next_read.is_some_and(|read| read.starts_with(path))
            || probed.any(|(probed, was)| {
                // A new directory on the way to a missing path has to be watched in turn.
                let nearer = was.is_none() && probed != path;
                nearer || disk.kind(probed).ok() != Some(*was)
            })
            || self.listing.as_ref().is_ok_and(|files| files.covers(path))
            || self
                .expression
                .set()
                .is_ok_and(|set| stack::with_room(|| admits(set, path, disk)).unwrap_or(true))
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
