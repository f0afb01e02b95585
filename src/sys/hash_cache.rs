//! Remembers the hashes of files, so that an unchanged file is read once.

use std::collections::HashMap;
use std::time::SystemTime;

use super::fingerprint::Fingerprint;

/// Maps a file's [`Fingerprint`] to a value computed from its content.
#[derive(Debug)]
pub(crate) struct HashCache<V> {
    /// The entries that were inserted or asked for since the last [`Self::evict_unused`].
    used: HashMap<Fingerprint, V>,
    unused: HashMap<Fingerprint, V>,
}

impl<V> Default for HashCache<V> {
    fn default() -> Self {
        Self {
            used: HashMap::new(),
            unused: HashMap::new(),
        }
    }
}

impl<V: Clone> HashCache<V> {
    pub(crate) fn get(&mut self, fingerprint: Fingerprint) -> Option<V> {
        if let Some(value) = self.unused.remove(&fingerprint) {
            self.used.insert(fingerprint, value);
        }
        self.used.get(&fingerprint).cloned()
    }

    /// Remembers `value`, unless the file was so new at `read_started` that a write during or after
    /// the read could have left its fingerprint unchanged.
    pub(crate) fn insert(&mut self, fingerprint: Fingerprint, read_started: SystemTime, value: V) {
        if fingerprint.is_stable_at(read_started) {
            self.used.insert(fingerprint, value);
        }
    }

    /// The remembered value, or else the one that `hash` computes by reading the file.
    pub(crate) fn get_or_hash<E>(
        &mut self,
        fingerprint: Fingerprint,
        hash: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, E> {
        if let Some(value) = self.get(fingerprint) {
            return Ok(value);
        }
        let read_started = SystemTime::now();
        let value = hash()?;
        self.insert(fingerprint, read_started, value.clone());
        Ok(value)
    }

    /// Forgets the files that were not asked for since the last call. Call it after each pass.
    pub(crate) fn evict_unused(&mut self) {
        self.unused = std::mem::take(&mut self.used);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn changed_at(seconds: i64) -> Fingerprint {
        Fingerprint {
            ctime: (seconds, 1),
            ..Fingerprint::default()
        }
    }

    #[test]
    fn only_stable_files_that_are_still_in_use_are_remembered() {
        let (kept, dropped, racy) = (changed_at(1), changed_at(2), changed_at(1 << 40));
        let mut cache = HashCache::default();
        for file in [kept, dropped, racy] {
            assert_eq!(cache.get_or_hash(file, || Ok::<_, ()>(7)), Ok(7));
        }
        assert_eq!(cache.get(racy), None);
        cache.evict_unused();
        assert_eq!(cache.get_or_hash(kept, || Err("read again")), Ok(7));
        cache.evict_unused();
        assert_eq!((cache.get(kept), cache.get(dropped)), (Some(7), None));
    }
}
