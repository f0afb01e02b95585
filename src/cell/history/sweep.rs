//! Removes what no kept generation needs, safely beside any mount.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::path::{Path, PathBuf};

use super::directory::{OWNER_LOCK, list, name_starts_with};
use super::workdir::INDEX_PREFIX;
use super::{History, Log};
use crate::error::Result;
use crate::sys::files::remove_tree;
use crate::sys::lock::{FileLock, LockMode};
use crate::sys::versioned::Unusable;

impl History {
    /// Removes the trees that the log does not name, and so their roots, except for any that is
    /// being built or that some process still has open.
    pub(crate) fn sweep(&self) -> Result<()> {
        let _lock = self.lock()?;
        self.remove_unnamed_trees(&self.read()?)
    }

    /// The caller holds [`Self::lock`].
    pub(super) fn remove_unnamed_trees(&self, log: &Log) -> Result<()> {
        let named = log.indexes().map(|index| self.trees().join(index));
        let named: BTreeSet<PathBuf> = named.collect();
        for directory in list(&self.trees())? {
            let Some(_unused) = lock_if_unused(&directory) else {
                continue;
            };
            let mut is_needed = false;
            for index in list(&directory)? {
                if name_starts_with(&index, INDEX_PREFIX) {
                    is_needed |= named.contains(&index) || !remove_if_unused(&index);
                }
            }
            if !is_needed {
                remove_tree(&directory)?;
            }
        }
        // A writer that was killed leaves these.
        for path in list(&self.directory)? {
            if name_starts_with(&path, ".tmp") {
                let _ = fs::remove_file(path);
            }
        }
        Ok(())
    }

    /// Whether this history is known to have no owner, and to be of a version that we know.
    pub(super) fn is_removable(&self) -> bool {
        let owner = self.directory.join(OWNER_LOCK);
        let is_unowned =
            matches!(owner.try_exists(), Ok(false)) || lock_if_unused(&owner).is_some();
        is_unowned && matches!(self.read(), Ok(_) | Err(Unusable::Damaged(_)))
    }
}

/// `None` if somebody has a lock on `path`, or if that cannot be told.
fn lock_if_unused(path: &Path) -> Option<FileLock> {
    FileLock::try_acquire(File::open(path).ok()?, LockMode::Exclusive).ok()?
}

fn remove_if_unused(index: &Path) -> bool {
    lock_if_unused(index).is_some_and(|_lock| fs::remove_file(index).is_ok())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cell::tree::{Links, Tree};

    #[test]
    fn a_tree_stays_while_it_is_being_built_or_read() {
        let (dir, content) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        let history = History {
            directory: dir.path().to_owned(),
        };
        let workdir = history.workdir().unwrap();
        let path = workdir.path().to_owned();
        let survives = || history.sweep().map(|()| path.exists()).unwrap();
        assert!(survives());
        let tree = Tree::build(content.path(), Links::Keep, None, &workdir.index_path()).unwrap();
        workdir.keep();
        drop(workdir);
        assert!(survives());
        drop(tree);
        assert!(!survives());
    }

    #[test]
    fn a_history_that_nobody_owns_goes_unless_it_is_newer() {
        let dir = tempfile::tempdir().unwrap();
        let history = History {
            directory: dir.path().to_owned(),
        };
        for (version, stays) in [(2, true), (1, false)] {
            fs::write(history.file(), format!(r#"{{"version":{version}}}"#)).unwrap();
            assert_eq!(history.is_removable(), !stays);
        }
    }
}
