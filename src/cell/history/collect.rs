//! `turnkey gc`: forgets old generations, and removes what only they needed.
//!
//! It works on a full disk, and safely beside any mount.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use super::History;
use super::directory::{OUTPUTS, REPOSITORY_LINK, home, homes, list, lock_home};
use crate::cell::store::{Collected, Store};
use crate::error::Result;
use crate::sys::files::remove_tree;
use crate::sys::versioned::Unusable;

/// What to collect, and what has been collected.
#[derive(Debug, Default)]
pub(crate) struct Collector {
    /// How many generations each history of the repository keeps.
    keep: usize,
    /// Whether the outputs of repositories that are gone are deleted too.
    delete_orphaned_outputs: bool,
    pub(crate) generations: usize,
    pub(crate) store: Collected,
    /// Each repository that is gone, and the directory of outputs that was kept for it.
    pub(crate) orphaned_outputs: Vec<(PathBuf, PathBuf)>,
}

impl Collector {
    pub(crate) fn new(keep: usize, delete_orphaned_outputs: bool) -> Self {
        Self {
            keep,
            delete_orphaned_outputs,
            ..Self::default()
        }
    }

    /// Collects in the data directory `data`: the old generations of `repo`, and all those of
    /// repositories that are gone.
    pub(crate) fn run(&mut self, data: &Path, repo: &Path) -> Result<()> {
        let store = Store::under(data);
        let own = home(data, repo);
        for home in list(&homes(data))? {
            let _home = lock_home(&home)?;
            for history in History::all_in(&home)? {
                let repository = fs::metadata(history.directory.join(REPOSITORY_LINK));
                let is_orphaned =
                    repository.is_err_and(|error| error.kind() == ErrorKind::NotFound);
                if history.is_temporary() || is_orphaned {
                    self.remove(&history)?;
                } else if home == own {
                    self.prune(&history, &store)?;
                }
            }
        }
        self.store += store.gc()?;
        Ok(())
    }

    fn prune(&mut self, history: &History, store: &Store) -> Result<()> {
        let _lock = history.lock()?;
        let mut log = match history.read() {
            // The next mount replaces it. Until then, nothing says which trees are still wanted.
            Err(Unusable::Damaged(error)) => {
                tracing::warn!("{error}");
                return Ok(());
            }
            other => other?,
        };
        let pruned = log.prune(self.keep).len();
        if pruned > 0
            && let Err(error) = history.write(&log)
        {
            if !matches!(
                error.io_kind(),
                Some(ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
            ) {
                return Err(error);
            }
            // Make room for the shorter log by deleting first. After a crash in between, the log
            // names generations that are gone, and a rollback to one of them says so.
            history.remove_unnamed_trees(&log)?;
            self.store += store.gc()?;
            history.write(&log)?;
        }
        self.generations += pruned;
        history.remove_unnamed_trees(&log)
    }

    /// Removes a history that has no repository. Cells can be built again, but outputs are the
    /// user's, and the repository may only have been moved or be on a disk that is unplugged.
    fn remove(&mut self, history: &History) -> Result<()> {
        if !history.is_removable() {
            return Ok(());
        }
        let outputs = history.directory.join(OUTPUTS);
        let link = history.directory.join(REPOSITORY_LINK);
        if history.is_temporary() || self.delete_orphaned_outputs || !holds_anything(&outputs)? {
            return remove_tree(&history.directory);
        }
        for path in list(&history.directory)? {
            if path != outputs && path != link {
                remove_tree(&path)?;
            }
        }
        let repository = fs::read_link(link).unwrap_or_default();
        self.orphaned_outputs.push((repository, outputs));
        Ok(())
    }
}

fn holds_anything(outputs: &Path) -> Result<bool> {
    for output in list(outputs)? {
        if !list(&output)?.is_empty() {
            return Ok(true);
        }
    }
    Ok(false)
}
