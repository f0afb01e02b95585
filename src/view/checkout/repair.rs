//! Notices that something which a mount put in the checkout has been deleted.

use std::collections::HashSet;
use std::ffi::{OsStr, OsString};
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rustix::event::{EventfdFlags, PollFd, PollFlags, eventfd, poll};

use crate::error::{Context, Result};
use crate::sys::inotify::{Inotify, ReadFlags, WatchFlags, WatchId};
use crate::sys::mounts;

/// How long the directories must be quiet before a repair. `git clean` would fail if a directory
/// that it is emptying filled up again.
const QUIET: Duration = Duration::from_millis(200);

/// Watches from a thread of its own, until it is dropped.
pub(super) struct DeletionWatcher {
    repo: PathBuf,
    /// `None` if this user has no inotify instance left. `wait` and `exec` still repair.
    shared: Option<Arc<Shared>>,
}

struct Shared {
    inotify: Inotify,
    stop: OwnedFd,
    /// The names that matter, each with the watch of its directory. `None` stands for any name.
    names: Mutex<HashSet<(WatchId, Option<OsString>)>>,
}

impl DeletionWatcher {
    pub(super) fn start(repo: &Path, repair: impl Fn() + Send + 'static) -> Result<Self> {
        let repo = repo.to_owned();
        let Ok(inotify) = Inotify::new() else {
            return Ok(Self { repo, shared: None });
        };
        let cannot = || "cannot start to watch the checkout";
        let shared = Arc::new(Shared {
            inotify,
            stop: eventfd(0, EventfdFlags::CLOEXEC).context(cannot)?,
            names: Mutex::default(),
        });
        let watching = Arc::clone(&shared);
        let thread = std::thread::Builder::new().name("checkout".into());
        thread.spawn(move || watching.run(repair)).context(cannot)?;
        Ok(Self {
            repo,
            shared: Some(shared),
        })
    }

    /// From now on, watches `files`, the mount point, and the directories above them.
    pub(super) fn watch<'a>(&self, files: impl Iterator<Item = &'a Path>, point: &Path) {
        let Some(shared) = &self.shared else {
            return;
        };
        let mut names = shared.names.lock();
        let mut add = |directory: &Path, name: Option<&OsStr>| {
            let events = WatchFlags::DELETE | WatchFlags::MOVED_FROM | WatchFlags::ONLYDIR;
            if let Ok(watch) = shared.inotify.add_watch(directory, events) {
                names.insert((watch, name.map(OsStr::to_owned)));
            }
        };
        // Only a symlink farm can lose its entries, and the daemon must not enter its own mount.
        if !mounts::mounted_at(point).is_some_and(|mount| mount.is_turnkey) {
            add(point, None);
        }
        for path in files
            .map(|file| self.repo.join(file))
            .chain([point.to_owned()])
        {
            for below in path.ancestors().take_while(|below| *below != self.repo) {
                add(&below.with_file_name(""), below.file_name());
            }
        }
    }
}

impl Drop for DeletionWatcher {
    fn drop(&mut self) {
        if let Some(shared) = &self.shared {
            // The counter cannot overflow, and nothing else makes this fail.
            let _ = rustix::io::write(&shared.stop, &1u64.to_ne_bytes());
        }
    }
}

impl Shared {
    fn run(&self, repair: impl Fn()) {
        let mut damaged = false;
        loop {
            let mut ready = [self.inotify.as_fd(), self.stop.as_fd()]
                .map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN));
            let limit = QUIET.try_into().ok().filter(|_| damaged);
            let count = poll(&mut ready, limit.as_ref());
            if !ready[1].revents().is_empty() {
                return;
            }
            if count == Ok(0) {
                damaged = false;
                repair();
            }
            damaged |= self.read_events();
        }
    }

    /// Whether any of the queued events is about a name that matters.
    fn read_events(&self) -> bool {
        let names = self.names.lock();
        self.inotify.read_events().into_iter().any(|event| {
            event.flags.contains(ReadFlags::QUEUE_OVERFLOW)
                || names.contains(&(event.watch, event.name))
                || names.contains(&(event.watch, None))
        })
    }
}
