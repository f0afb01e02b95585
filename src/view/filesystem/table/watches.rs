//! The inotify watches on known directories.

use std::path::Path;
use std::sync::Arc;

use rustc_hash::FxHashMap;
use rustix::io::Errno;

use crate::sys::inotify::{self, Inotify, WatchFlags, WatchId};
use crate::view::filesystem::attr::Ino;

const EVENTS: WatchFlags = WatchFlags::CREATE
    .union(WatchFlags::DELETE)
    .union(WatchFlags::MOVE)
    .union(WatchFlags::MODIFY)
    .union(WatchFlags::ATTRIB)
    // The only sign of a write through a mapping.
    .union(WatchFlags::CLOSE_WRITE)
    .union(WatchFlags::EXCL_UNLINK)
    .union(WatchFlags::ONLYDIR);

pub(crate) struct Watches {
    /// `None` if this user has no inotify instance left.
    inotify: Option<Arc<Inotify>>,
    nodes: FxHashMap<WatchId, Ino>,
    /// The limit is the user's, so half is left for their editor and the update loop.
    limit: usize,
    warned: bool,
}

impl Watches {
    pub(crate) fn new(inotify: Option<Arc<Inotify>>) -> Self {
        Self {
            inotify,
            nodes: FxHashMap::default(),
            limit: inotify::max_user_watches().map_or(usize::MAX, |limit| limit / 2),
            warned: false,
        }
    }

    pub(super) fn add(&mut self, directory: &Path, ino: Ino) -> Option<WatchId> {
        let added = match &self.inotify {
            Some(inotify) if self.nodes.len() < self.limit => inotify.add_watch(directory, EVENTS),
            _ => Err(Errno::NOSPC),
        };
        if added == Err(Errno::NOSPC) && !self.warned {
            self.warned = true;
            tracing::warn!(
                "out of inotify watches: further directories are served uncached, and changes \
                 made to them outside the view raise no events; raise fs.inotify.max_user_watches \
                 and fs.inotify.max_user_instances"
            );
        }
        let watch = added.ok()?;
        self.nodes.insert(watch, ino);
        Some(watch)
    }

    pub(super) fn remove(&mut self, watch: WatchId, ino: Ino) {
        if let Some(inotify) = &self.inotify
            && self.node(watch) == Some(ino)
        {
            inotify.remove_watch(watch);
            self.nodes.remove(&watch);
        }
    }

    pub(crate) fn node(&self, watch: WatchId) -> Option<Ino> {
        self.nodes.get(&watch).copied()
    }
}
