//! Watches directories by looking at them, where inotify cannot.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use super::file_set::entries;
use crate::sys::fingerprint::Fingerprint;

type Snapshot = BTreeMap<PathBuf, Fingerprint>;

/// Directories, each as it was at the last look.
#[derive(Default)]
pub(super) struct PolledDirectories(BTreeMap<PathBuf, Snapshot>);

impl PolledDirectories {
    /// Returns whether `directory` is new.
    pub(super) fn add(&mut self, directory: &Path, masked: &[PathBuf]) -> bool {
        if self.0.contains_key(directory) {
            return false;
        }
        self.0
            .insert(directory.to_owned(), snapshot(directory, masked));
        true
    }

    pub(super) fn retain(&mut self, is_wanted: impl Fn(&Path) -> bool) {
        self.0.retain(|directory, _| is_wanted(directory));
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The entries that have come, gone or changed since the last look.
    pub(super) fn changes(&mut self, masked: &[PathBuf]) -> BTreeSet<PathBuf> {
        let mut changed = BTreeSet::new();
        for (directory, old) in &mut self.0 {
            let new = snapshot(directory, masked);
            let paths = old.keys().chain(new.keys());
            changed.extend(
                paths
                    .filter(|path| old.get(*path) != new.get(*path))
                    .cloned(),
            );
            *old = new;
        }
        changed
    }
}

pub(crate) fn snapshot(directory: &Path, masked: &[PathBuf]) -> Snapshot {
    let mut snapshot = Snapshot::new();
    for (path, _) in entries(directory, masked) {
        let Ok(metadata) = path.symlink_metadata() else {
            continue;
        };
        // What happens inside a directory is no change to the directory itself.
        let fingerprint = if metadata.is_dir() {
            Fingerprint::of_inode(&metadata)
        } else {
            Fingerprint::of(&metadata)
        };
        snapshot.insert(path, fingerprint);
    }
    snapshot
}
