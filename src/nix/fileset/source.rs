//! A set's files as a tree with a root.

use std::fmt;
use std::path::{Path, PathBuf};

use super::disk::{Disk, Found};
use super::import::{self, Listing};
use super::rule::Rule;
use super::{FileType, walk};
use crate::error::{Error, Result};

/// The name that `toSource` gives every store path.
const NAME: &str = "source";

/// The files of a [`FileSet`](super::FileSet) under a root, ready for the Nix store.
///
/// Hashes are remembered in `$XDG_CACHE_HOME/turnkey`, so files that have not changed since the
/// last call are not read again.
#[derive(Clone)]
pub struct Source {
    rule: Rule,
    base: Option<PathBuf>,
    root: PathBuf,
    disk: Disk,
}

impl Source {
    /// The store path that `lib.fileset.toSource` gives for the files as they are now. It needs
    /// no Nix, and adds nothing to the store.
    pub fn store_path(&self) -> Result<PathBuf> {
        import::store_path(NAME, &|| self.listing(|_| {}))
    }

    /// Adds the files to the Nix store, unless they are there, and returns their store path.
    /// Nothing keeps the path from the garbage collector afterwards.
    pub fn import(&self) -> Result<PathBuf> {
        let imported = import::import(NAME, &[], &|| self.listing(|_| {}))?;
        Ok(imported.path().to_owned())
    }

    pub(super) fn new(rule: Rule, base: Option<&Path>, root: &Path, disk: Disk) -> Result<Self> {
        let root = check_root(base, root, disk.resolve(root)?)?.path;
        let base = base.map(Path::to_owned);
        Ok(Self {
            rule,
            base,
            root,
            disk,
        })
    }

    /// The files, with a call of `entered` for each directory that is read to find them.
    pub(super) fn listing(&self, mut entered: impl FnMut(&Path) + Send) -> Result<Listing> {
        let mut listing = Listing::new(&self.root);
        let Some(base) = &self.base else {
            return Ok(listing);
        };
        walk::walk(&self.rule, base, &self.disk, &mut |path, kind| {
            if kind == FileType::Directory {
                entered(path);
                return Ok(());
            }
            listing.push(path, kind)
        })?;
        Ok(listing)
    }
}

impl fmt::Debug for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Source")
            .field("root", &self.root)
            .finish_non_exhaustive()
    }
}

/// Checks that what was `found` at `root` can be the root of a set with this `base`.
pub(super) fn check_root(base: Option<&Path>, root: &Path, found: Option<Found>) -> Result<Found> {
    let Some(found) = found else {
        return Err(
            Error::failure(format!("the root, {}, does not exist", root.display()))
                .hint("give a directory that holds all the files of the set"),
        );
    };
    let shown = found.path.display();
    if found.kind == FileType::Symlink {
        return Err(Error::failure(format!(
            "the root, {shown}, is a symbolic link, which counts as a file, not as a directory"
        ))
        .hint("give the directory that it leads to"));
    }
    if !found.is_directory() {
        return Err(Error::failure(format!(
            "the root, {shown}, is a file, but it must be a directory"
        ))
        .hint(format!(
            "make {} the root, and this file the set",
            found.directory().display()
        )));
    }
    match base.filter(|base| !base.starts_with(&found.path)) {
        None => Ok(found),
        Some(base) => {
            let common = base.ancestors().find(|above| found.path.starts_with(above));
            Err(Error::usage(format!(
                "the file set reaches outside the root: it could contain files in {}, \
                 which is not under the root {shown}",
                base.display()
            ))
            .hint(format!(
                "make {} the root, which changes the layout of the result, \
                 or narrow the set to the root with `intersection`",
                common.unwrap_or(base).display()
            )))
        }
    }
}
