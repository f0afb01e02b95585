//! Notices changes that are not made through the view.
//!
//! Only directories are watched, so a file that is replaced by a rename needs no care.

use std::collections::{BTreeSet, HashMap};
use std::os::fd::OwnedFd;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::event::{EventfdFlags, PollFd, PollFlags, eventfd, poll};
use rustix::io::Errno;

use super::file_set::entries;
use super::poll::PolledDirectories;
use super::router::Router;
use crate::error::{Context, Result};
use crate::sys::inotify::{Inotify, ReadFlags, WatchFlags, WatchId};

const POLL_INTERVAL: Duration = Duration::from_millis(80);
const NAMES: WatchFlags = WatchFlags::CREATE
    .union(WatchFlags::DELETE)
    .union(WatchFlags::MOVE)
    .union(WatchFlags::MOVE_SELF)
    .union(WatchFlags::ONLYDIR);
const CONTENT: WatchFlags = NAMES
    .union(WatchFlags::MODIFY)
    .union(WatchFlags::ATTRIB)
    .union(WatchFlags::EXCL_UNLINK);

/// Has a thread of its own, so that gates shut on time whatever the loop is doing.
pub(crate) struct Watcher(Arc<Shared>);

struct Shared {
    router: Router,
    /// `None` if this user has no instance left.
    inotify: Option<Inotify>,
    wake: OwnedFd,
    is_stopped: AtomicBool,
    /// Held from reading an event until its gates are shut.
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    watched: HashMap<WatchId, PathBuf>,
    polled: PolledDirectories,
    has_warned: bool,
}

impl Watcher {
    pub(crate) fn start(router: Router) -> Result<Self> {
        let cannot_watch = || "cannot watch the repository";
        let flags = EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK;
        let shared = Arc::new(Shared {
            router,
            inotify: Inotify::new().ok(),
            wake: eventfd(0, flags).context(cannot_watch)?,
            is_stopped: AtomicBool::new(false),
            state: Mutex::default(),
        });
        let watcher = Self(Arc::clone(&shared));
        let thread = std::thread::Builder::new().name("watch".into());
        thread.spawn(move || shared.run()).context(cannot_watch)?;
        Ok(watcher)
    }

    pub(crate) fn router(&self) -> &Router {
        &self.0.router
    }

    /// Returns once every earlier change has shut its gates. With none, it is one system call.
    pub(crate) fn drain(&self) {
        self.0.drain();
    }

    /// Watches just `directories`, and returns whether one of them is new.
    pub(crate) fn watch(&self, directories: &BTreeSet<PathBuf>) -> bool {
        let shared = &self.0;
        let mut state = shared.state.lock();
        let before = std::mem::take(&mut state.watched);
        // An open directory says nothing of its own removal, so only its parent can.
        if let (Some(inotify), Some(parent)) = (&shared.inotify, shared.router.repo.parent())
            && !directories.contains(parent)
            && let Ok(id) = inotify.add_watch(parent, NAMES)
        {
            state.watched.insert(id, parent.to_owned());
        }
        let mut is_any_new = false;
        for directory in directories {
            is_any_new |= shared.add(&mut state, directory);
        }
        // One that appeared after the scan had listed its parent is not among them yet.
        let rules = shared.router.rules();
        for (id, directory) in &before {
            if !state.watched.contains_key(id) && rules.may_hold(directory) {
                is_any_new |= shared.add(&mut state, directory);
            }
        }
        let State {
            watched, polled, ..
        } = &mut *state;
        if let Some(inotify) = &shared.inotify {
            for id in before.keys().filter(|id| !watched.contains_key(id)) {
                inotify.remove_watch(*id);
            }
        }
        let by_inotify: BTreeSet<&Path> = watched.values().map(PathBuf::as_path).collect();
        polled.retain(|it| directories.contains(it) && !by_inotify.contains(it));
        shared.wake();
        is_any_new
            || watched
                .iter()
                .any(|(id, path)| before.get(id) != Some(path))
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        self.0.is_stopped.store(true, Ordering::Release);
        self.0.wake();
    }
}

impl Shared {
    fn run(&self) {
        while !self.is_stopped.load(Ordering::Acquire) {
            let start = Instant::now();
            self.drain();
            // Polling a large tree may take at most a fifth of the time.
            let pause = POLL_INTERVAL.max(start.elapsed() * 4).try_into().ok();
            let timeout = pause.filter(|_| !self.state.lock().polled.is_empty());
            let mut polled = vec![PollFd::new(&self.wake, PollFlags::IN)];
            polled.extend(self.inotify.iter().map(|it| PollFd::new(it, PollFlags::IN)));
            // After an interruption, or with nothing to read, the next turn does no harm.
            let _ = poll(&mut polled, timeout.as_ref());
            let _ = rustix::io::read(&self.wake, &mut [0; 8]);
        }
    }

    fn wake(&self) {
        // It fails only if the counter is full, and then the thread is awake.
        let _ = rustix::io::write(&self.wake, &1u64.to_ne_bytes());
    }

    fn drain(&self) {
        let mut state = self.state.lock();
        // A bug in one look-up must neither end the watching nor lose the events that were read.
        if catch_unwind(AssertUnwindSafe(|| self.route_events(&mut state))).is_err() {
            tracing::error!("a bug in turnkey interrupted the watcher, so every cell is checked");
            self.router.anything_changed();
        }
    }

    fn route_events(&self, state: &mut State) {
        let events = self
            .inotify
            .as_ref()
            .map(Inotify::read_events)
            .unwrap_or_default();
        if events.is_empty() && state.polled.is_empty() {
            return;
        }
        let masked = self.router.inspector.masked();
        let mut changed = state.polled.changes(&masked);
        let mut arrived: Vec<PathBuf> = changed.iter().filter(|it| it.is_dir()).cloned().collect();
        for event in events {
            if event.flags.contains(ReadFlags::QUEUE_OVERFLOW) {
                self.router.anything_changed();
            }
            let Some(mut path) = state.watched.get(&event.watch).cloned() else {
                continue;
            };
            path.extend(event.name);
            let has_arrived = event
                .flags
                .intersects(ReadFlags::CREATE | ReadFlags::MOVED_TO);
            if event.flags.contains(ReadFlags::IGNORED) {
                state.watched.remove(&event.watch);
            } else if has_arrived && event.flags.contains(ReadFlags::ISDIR) {
                arrived.push(path.clone());
            }
            if !event.flags.contains(ReadFlags::ISDIR | ReadFlags::ATTRIB) {
                changed.insert(path);
            }
        }
        for path in &changed {
            self.router.changed(path);
        }
        // Files may come to a new directory before its watch does.
        let rules = self.router.rules();
        while let Some(directory) = arrived.pop() {
            if masked.contains(&directory) || !rules.may_hold(&directory) {
                continue;
            }
            self.add(state, &directory);
            for (path, kind) in entries(&directory, &masked) {
                self.router.changed(&path);
                if kind.is_dir() {
                    arrived.push(path);
                }
            }
        }
    }

    /// Returns whether `directory` has to be polled from now on.
    fn add(&self, state: &mut State, directory: &Path) -> bool {
        let masked = self.router.inspector.masked();
        if masked.iter().any(|top| directory.starts_with(top)) {
            return false;
        }
        let inotify = self.inotify.as_ref().ok_or(Errno::MFILE);
        match inotify.and_then(|inotify| inotify.add_watch(directory, CONTENT)) {
            Ok(id) => {
                state.watched.insert(id, directory.to_owned());
                false
            }
            Err(Errno::NOENT | Errno::NOTDIR | Errno::ACCESS) if directory != self.router.repo => {
                false
            }
            Err(cause) => {
                if matches!(cause, Errno::NOSPC | Errno::MFILE) && !state.has_warned {
                    state.has_warned = true;
                    tracing::warn!(
                        "inotify has run out, so watched files are polled; raise fs.inotify.max_user_watches and max_user_instances"
                    );
                }
                state.polled.add(directory, &masked)
            }
        }
    }
}
