//! Removes what no kept generation needs, safely beside any mount.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use super::workdir::INDEX_PREFIX;
use super::{History, entries, log, named};
use crate::error::{Context, Result};
use crate::sys::versioned;

/// Keeps `keep` generations in each history of `repo`, and gives how many it removed. Histories
/// whose repository no longer exists go altogether.
pub(crate) fn collect(repo: &Path, keep: usize) -> Result<usize> {
    let own = History::home(repo)?;
    let mut removed = 0;
    for home in entries(&History::homes()?) {
        let _turn = take_turn(&home)?;
        for history in History::all_in(&home) {
            let repository = fs::metadata(history.directory.join("repository"));
            let orphaned = repository.is_err_and(|error| error.kind() == ErrorKind::NotFound);
            if history.is_temporary() || orphaned {
                history.remove_if_unowned()?;
            } else if home == own {
                let log = history.read()?;
                if log.generations.len() > keep {
                    history.edit(&log, |log| removed += log.prune(keep).len())?;
                }
                history.sweep()?;
            }
        }
    }
    Ok(removed)
}

/// Keeps a history from being removed between its creation and the locking of its owner.
pub(super) fn take_turn(home: &Path) -> Result<File> {
    let opened = fs::create_dir_all(home).and_then(|()| File::open(home));
    let locked = opened.and_then(|lock| lock.lock().map(|()| lock));
    locked.context(|| format!("cannot write to {}", home.display()))
}

impl History {
    /// Removes the trees that the log does not name, and so their roots, except for any that is
    /// being built or that some process still has open.
    pub(crate) fn sweep(&self) -> Result<()> {
        let _lock = self.lock()?;
        let log = self.read()?;
        let named_by_log: BTreeSet<PathBuf> = log
            .indexes()
            .map(|index| self.trees().join(index))
            .collect();
        for directory in entries(&self.trees()) {
            let Some(_idle) = unused(&directory) else {
                continue;
            };
            let mut needed = false;
            for index in entries(&directory).filter(|path| named(path, INDEX_PREFIX)) {
                let removed = !named_by_log.contains(&index)
                    && unused(&index).is_some_and(|_lock| fs::remove_file(&index).is_ok());
                needed |= !removed;
            }
            if !needed {
                remove(&directory)?;
            }
        }
        // A writer that was killed leaves these.
        entries(&self.directory)
            .filter(|path| named(path, ".tmp"))
            .for_each(|path| drop(fs::remove_file(path)));
        Ok(())
    }

    pub(super) fn remove_if_unowned(&self) -> Result<()> {
        let newer = versioned::read_json::<serde::de::IgnoredAny>(&self.file(), log::VERSION);
        let owner = self.directory.join("owner");
        match matches!(newer, Err(versioned::Unusable::Newer(_)))
            || (owner.exists() && unused(&owner).is_none())
        {
            true => Ok(()),
            false => remove(&self.directory),
        }
    }
}

fn unused(path: &Path) -> Option<File> {
    File::open(path).ok().filter(|file| file.try_lock().is_ok())
}

fn remove(directory: &Path) -> Result<()> {
    match fs::remove_dir_all(directory) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        other => other.context(|| format!("cannot remove {}", directory.display())),
    }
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
        // A process that another test is forking may hold the lock for a moment.
        assert!((0..10_000).any(|_| !survives()));
    }

    #[test]
    fn a_history_that_nobody_owns_goes_unless_it_is_newer() {
        let dir = tempfile::tempdir().unwrap();
        let history = History {
            directory: dir.path().to_owned(),
        };
        for (version, stays) in [(2, true), (1, false)] {
            fs::write(history.file(), format!(r#"{{"version":{version}}}"#)).unwrap();
            history.remove_if_unowned().unwrap();
            assert_eq!(history.file().exists(), stays);
        }
    }
}
