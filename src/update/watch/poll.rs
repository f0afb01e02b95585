//! Watches directories by looking at them, where inotify cannot.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use super::files::entries;
use crate::sys::signature::Signature;

type Snapshot = BTreeMap<PathBuf, Signature>;

#[derive(Default)]
pub(super) struct Polled(BTreeMap<PathBuf, Snapshot>);

impl Polled {
    pub(super) fn add(&mut self, directory: &Path, skip: &[PathBuf]) -> bool {
        let new = !self.0.contains_key(directory);
        self.0
            .entry(directory.to_owned())
            .or_insert_with(|| snapshot(directory, skip));
        new
    }

    pub(super) fn retain(&mut self, wanted: impl Fn(&Path) -> bool) {
        self.0.retain(|directory, _| wanted(directory));
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The entries that have come, gone or changed since the last look.
    pub(super) fn changes(&mut self, skip: &[PathBuf]) -> BTreeSet<PathBuf> {
        let mut changed = BTreeSet::new();
        for (directory, old) in &mut self.0 {
            let new = snapshot(directory, skip);
            changed.extend(
                old.keys()
                    .chain(new.keys())
                    .filter(|path| old.get(*path) != new.get(*path))
                    .cloned(),
            );
            *old = new;
        }
        changed
    }
}

pub(super) fn snapshot(directory: &Path, skip: &[PathBuf]) -> Snapshot {
    let look = |(path, kind): (PathBuf, std::fs::FileType)| {
        let found = path.symlink_metadata().ok()?;
        // What happens inside a directory is no change to the directory itself.
        let sign = if kind.is_dir() {
            Signature::of_inode
        } else {
            Signature::of
        };
        Some((path, sign(&found)))
    };
    entries(directory, skip).filter_map(look).collect()
}
