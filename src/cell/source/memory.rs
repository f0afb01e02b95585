//! What [`Sources`](super::Sources) remembers about one cell between its updates.

use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::{Mutex, MutexGuard};

use super::snapshot::Snapshot;
use crate::cell::store::{Blob, Check, Identity};
use crate::sys::hash_cache::HashCache;

#[derive(Default)]
pub(super) struct CellMemory {
    /// Held for the whole of a lookup, or of a build from local files.
    known: Mutex<Known>,
    /// Apart from `known`, so that setting it never waits for a build.
    is_distrusted: AtomicBool,
}

#[derive(Default)]
pub(super) struct Known {
    /// For a `path` cell without a `fileset`.
    pub(super) snapshot: Snapshot,
    /// For the files of a `fileset`, or of a Nix output.
    pub(super) hashes: HashCache<Blob>,
    /// Whether the cell's entry is to be read in full before it is used again.
    pub(super) must_read_entry: bool,
}

impl CellMemory {
    pub(super) fn distrust(&self) {
        self.is_distrusted.store(true, Ordering::Relaxed);
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, Known> {
        let mut known = self.known.lock();
        if self.is_distrusted.swap(false, Ordering::Relaxed) {
            known.must_read_entry = true;
            known.snapshot.distrust();
        }
        known
    }

    /// `None` while a lookup or a build is running.
    pub(super) fn try_lock(&self) -> Option<MutexGuard<'_, Known>> {
        self.known.try_lock()
    }
}

impl Known {
    /// How closely to check an entry before it is used.
    pub(super) fn check_for(&self, identity: &Identity) -> Check {
        if self.must_read_entry {
            Check::Content
        } else if self.snapshot.trusts(identity) {
            Check::Trusted
        } else {
            Check::Metadata
        }
    }
}
