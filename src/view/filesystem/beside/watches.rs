//! The inotify watches on known directories.

use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::{Arc, LazyLock};

use rustc_hash::FxHashMap;
use rustix::fs::inotify::{self, WatchFlags};
use rustix::io::Errno;

use crate::view::filesystem::Ino;

const EVENTS: WatchFlags = WatchFlags::CREATE
    .union(WatchFlags::DELETE)
    .union(WatchFlags::MOVE)
    .union(WatchFlags::MODIFY)
    .union(WatchFlags::ATTRIB)
    // The only sign of a write through a mapping.
    .union(WatchFlags::CLOSE_WRITE)
    .union(WatchFlags::EXCL_UNLINK)
    .union(WatchFlags::ONLYDIR);

pub(in crate::view::filesystem) struct Watches {
    inotify: Option<Arc<OwnedFd>>,
    nodes: FxHashMap<i32, Ino>,
    /// The limit is the user's, so half is left for their editor and the update loop.
    most: usize,
    warned: bool,
}

fn setting(name: &str) -> Option<usize> {
    let text = std::fs::read_to_string(Path::new("/proc/sys/fs/inotify").join(name)).ok()?;
    text.trim().parse().ok()
}

impl Watches {
    pub(super) fn new(inotify: Option<Arc<OwnedFd>>) -> Self {
        Self {
            inotify,
            nodes: FxHashMap::default(),
            most: setting("max_user_watches").map_or(usize::MAX, |limit| limit / 2),
            warned: false,
        }
    }

    pub(super) fn queue_limit() -> usize {
        static LIMIT: LazyLock<usize> =
            LazyLock::new(|| setting("max_queued_events").unwrap_or(16_384));
        *LIMIT
    }

    pub(in crate::view::filesystem) fn add(&mut self, directory: &Path, ino: Ino) -> Option<i32> {
        let added = match &self.inotify {
            Some(inotify) if self.nodes.len() < self.most => {
                inotify::add_watch(inotify, directory, EVENTS)
            }
            _ => Err(Errno::NOSPC),
        };
        if added == Err(Errno::NOSPC) && !std::mem::replace(&mut self.warned, true) {
            tracing::warn!(
                "out of inotify watches: further directories are served uncached, and changes \
                 made beside them raise no events; raise fs.inotify.max_user_watches and \
                 fs.inotify.max_user_instances"
            );
        }
        let watch = added.ok()?;
        self.nodes.insert(watch, ino);
        Some(watch)
    }

    pub(in crate::view::filesystem) fn remove(&mut self, watch: i32, ino: Ino) {
        if let (Some(inotify), true) = (&self.inotify, self.node(watch) == Some(ino)) {
            self.nodes.remove(&watch);
            // The kernel has removed it already if the directory is gone.
            let _ = inotify::remove_watch(inotify, watch);
        }
    }

    pub(super) fn node(&self, watch: i32) -> Option<Ino> {
        self.nodes.get(&watch).copied()
    }
}
