//! The descriptors that the daemon holds, within its limit.
//!
//! When it caches, the kernel does not say what is open. So the files that were used last stay
//! open here, in case they lose their name to a direct change, and one that has lost its name stays
//! open until the kernel forgets it.

use std::mem;
use std::sync::Arc;

use rustc_hash::FxHashMap;
use rustix::process::{Resource, getrlimit, setrlimit};

use super::handle::Handle;
use crate::view::filesystem::attr::Ino;

/// Every child process inherits the limit, and some close that many descriptors one by one.
const WANTED_LIMIT: u64 = 65_536;
const MOST_RECENT: u64 = 1024;

pub(crate) struct Handles {
    /// Apart from the files, so that reading many files does not push the directories out.
    directories: Recent,
    files: Recent,
    kept: FxHashMap<Ino, Arc<Handle>>,
    /// How often each file is open, when the kernel says so.
    opens: FxHashMap<Ino, usize>,
}

/// Holds up to twice `half` handles. When the young half is full, the old half is closed.
struct Recent {
    young: FxHashMap<Ino, Arc<Handle>>,
    old: FxHashMap<Ino, Arc<Handle>>,
    half: usize,
}

impl Recent {
    fn insert(&mut self, ino: Ino, handle: Arc<Handle>) {
        if self.young.len() >= self.half {
            self.old = mem::take(&mut self.young);
        }
        self.old.remove(&ino);
        self.young.insert(ino, handle);
    }

    fn get(&mut self, ino: Ino) -> Option<&mut Arc<Handle>> {
        if let Some(handle) = self.old.remove(&ino) {
            self.insert(ino, handle);
        }
        self.young.get_mut(&ino)
    }

    fn remove(&mut self, ino: Ino) -> Option<Arc<Handle>> {
        self.young.remove(&ino).or_else(|| self.old.remove(&ino))
    }
}

impl Handles {
    pub(super) fn new() -> Self {
        let mut limit = getrlimit(Resource::Nofile);
        let wanted = limit
            .maximum
            .map_or(WANTED_LIMIT, |max| max.min(WANTED_LIMIT));
        limit.current = limit.current.map(|current| current.max(wanted));
        // If the limit cannot be raised, the one that holds is read back below.
        let _ = setrlimit(Resource::Nofile, limit);
        let current = getrlimit(Resource::Nofile).current.unwrap_or(WANTED_LIMIT);
        let recent = || Recent {
            young: FxHashMap::default(),
            old: FxHashMap::default(),
            half: (current / 8).min(MOST_RECENT) as usize,
        };
        Self {
            directories: recent(),
            files: recent(),
            kept: FxHashMap::default(),
            opens: FxHashMap::default(),
        }
    }

    fn slot(&mut self, ino: Ino) -> Option<&mut Arc<Handle>> {
        let (directories, files) = (&mut self.directories, &mut self.files);
        let kept = self.kept.get_mut(&ino);
        kept.or_else(|| directories.get(ino))
            .or_else(|| files.get(ino))
    }

    pub(crate) fn get(&mut self, ino: Ino) -> Option<Arc<Handle>> {
        self.slot(ino).cloned()
    }

    pub(super) fn insert(&mut self, ino: Ino, is_directory: bool, handle: &Arc<Handle>) {
        match self.slot(ino) {
            Some(_) => {}
            None if is_directory => self.directories.insert(ino, Arc::clone(handle)),
            None => self.files.insert(ino, Arc::clone(handle)),
        }
    }

    /// Swaps a held descriptor for another of the same file.
    pub(crate) fn replace(&mut self, ino: Ino, handle: &Arc<Handle>) {
        if let Some(slot) = self.slot(ino) {
            *slot = Arc::clone(handle);
        }
    }

    /// Keeps the descriptor, if one is held, until the node is forgotten.
    pub(crate) fn keep(&mut self, ino: Ino) -> bool {
        let handle = self.remove(ino);
        handle.map(|handle| self.kept.insert(ino, handle)).is_some()
    }

    pub(super) fn remove(&mut self, ino: Ino) -> Option<Arc<Handle>> {
        let kept = self.kept.remove(&ino);
        kept.or_else(|| self.directories.remove(ino))
            .or_else(|| self.files.remove(ino))
    }

    pub(crate) fn open(&mut self, ino: Ino, handle: Option<Arc<Handle>>) {
        *self.opens.entry(ino).or_default() += 1;
        if !self.keep(ino)
            && let Some(handle) = handle
        {
            self.kept.insert(ino, handle);
        }
    }

    pub(crate) fn release(&mut self, ino: Ino, named: bool) {
        match self.opens.get_mut(&ino) {
            Some(count @ 2..) => *count -= 1,
            Some(_) => {
                self.opens.remove(&ino);
                if named {
                    self.kept.remove(&ino);
                }
            }
            None => {}
        }
    }
}
