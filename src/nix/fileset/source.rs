//! A set's files as a tree with a root.

use std::path::{Path, PathBuf};

use super::disk::{Disk, Found};
use super::import::{self, Listing};
use super::{FileSet, FileType};
use crate::error::{Error, Result};

/// The name that `toSource` gives every store path.
const NAME: &str = "source";

/// The files of a [`FileSet`] under a root, ready for the Nix store.
///
/// Hashes are remembered in `$XDG_CACHE_HOME/turnkey`, so files that have not changed since the
/// last call are not read again.
#[derive(Debug, Clone)]
pub struct Source {
    set: FileSet,
    root: PathBuf,
    disk: Disk,
}

impl Source {
    /// The store path that `lib.fileset.toSource` gives for the files as they are now. It needs
    /// no Nix, and adds nothing to the store.
    pub fn store_path(&self) -> Result<PathBuf> {
        import::store_path(NAME, &|| self.listing(|_| {}))
    }

    /// Adds the files to the Nix store, unless they are there, and gives their store path.
    /// Nothing keeps the path from the garbage collector afterwards.
    pub fn import(&self) -> Result<PathBuf> {
        let imported = import::import(NAME, &|| self.listing(|_| {}))?;
        Ok(imported.path().to_owned())
    }

    pub(super) fn new(set: FileSet, root: &Path, disk: Disk) -> Result<Self> {
        let root = check_root(&set, root, disk.resolve(root)?)?.path;
        Ok(Self { set, root, disk })
    }

    /// The files, with a call of `entered` for each directory that is read to find them.
    pub(super) fn listing(&self, mut entered: impl FnMut(&Path) + Send) -> Result<Listing> {
        let mut listing = Listing::new(&self.root);
        self.set.walk(&self.disk, &mut |path, kind| {
            if kind == FileType::Directory {
                entered(path);
                return Ok(());
            }
            listing.push(path, kind)
        })?;
        Ok(listing)
    }
}

/// Checks that what was `found` at `root` can be the root of `set`.
pub(super) fn check_root(set: &FileSet, root: &Path, found: Option<Found>) -> Result<Found> {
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
    match set.base().filter(|base| !base.starts_with(&found.path)) {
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
