//! Notices changes that are made beside the view.
//!
//! Only directories are watched, so a file that is replaced by a rename needs no care.

use std::collections::{BTreeSet, HashMap};
use std::ffi::OsStr;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::event::{EventfdFlags, PollFd, PollFlags, eventfd, poll};
use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};
use rustix::io::Errno;

use super::files::entries;
use super::poll::Polled;
use super::rules::Router;
use crate::error::{Context, Result};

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

/// Has a thread of its own, so that gates close on time whatever the loop is doing.
pub(in crate::update) struct Watcher(Arc<Shared>);

struct Shared {
    router: Arc<Router>,
    /// `None` if this user has no instance left.
    inotify: Option<OwnedFd>,
    wake: OwnedFd,
    stopped: AtomicBool,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    watched: HashMap<i32, PathBuf>,
    polled: Polled,
    warned: bool,
}

impl Watcher {
    pub(in crate::update) fn start(router: Arc<Router>) -> Result<Self> {
        let shared = Arc::new(Shared {
            router,
            inotify: inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).ok(),
            wake: eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)
                .context(|| "cannot watch the repository")?,
            stopped: AtomicBool::new(false),
            state: Mutex::default(),
        });
        let watcher = Self(Arc::clone(&shared));
        let thread = std::thread::Builder::new()
            .name("watch".into())
            .spawn(move || shared.run());
        thread
            .map(|_| watcher)
            .context(|| "cannot watch the repository")
    }

    /// Returns once every earlier change is in the ledger.
    pub(in crate::update) fn drain(&self) {
        self.0.drain();
    }

    /// Watches just `directories`, and says whether one of them is new.
    pub(super) fn watch(&self, directories: &BTreeSet<PathBuf>) -> bool {
        let (shared, mut state) = (&self.0, self.0.state.lock());
        let before = std::mem::take(&mut state.watched);
        // An open directory says nothing of its own removal, so only its parent can.
        if let (Some(inotify), Some(parent)) = (&shared.inotify, shared.router.repo.parent()) {
            let mask = if directories.contains(parent) {
                CONTENT
            } else {
                NAMES
            };
            state.watched.extend(
                inotify::add_watch(inotify, parent, mask).map(|id| (id, parent.to_owned())),
            );
        }
        let mut new = false;
        for directory in directories {
            new |= shared.add(&mut state, directory);
        }
        // One that appeared after the survey had listed its parent is not among them yet.
        let rules = shared.router.rules();
        for (id, directory) in &before {
            if !state.watched.contains_key(id)
                && rules.may_hold(directory)
                && !rules.skip.contains(directory)
            {
                new |= shared.add(&mut state, directory);
            }
        }
        for id in before.keys().filter(|id| !state.watched.contains_key(id)) {
            // It fails if the directory has gone, and its watch with it.
            let _ = shared
                .inotify
                .as_ref()
                .map(|inotify| inotify::remove_watch(inotify, *id));
        }
        let State {
            watched, polled, ..
        } = &mut *state;
        let by_inotify: BTreeSet<&Path> = watched.values().map(PathBuf::as_path).collect();
        polled
            .retain(|directory| directories.contains(directory) && !by_inotify.contains(directory));
        shared.wake();
        new || watched
            .iter()
            .any(|(id, path)| before.get(id) != Some(path))
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        self.0.stopped.store(true, Ordering::Release);
        self.0.wake();
    }
}

impl Shared {
    fn run(&self) {
        while !self.stopped.load(Ordering::Acquire) {
            let start = Instant::now();
            self.drain();
            // Polling a large tree may take at most a fifth of the time.
            let pause = POLL_INTERVAL.max(start.elapsed() * 4).try_into().ok();
            let timeout = pause.filter(|_| !self.state.lock().polled.is_empty());
            let files = self.inotify.iter().chain([&self.wake]);
            let mut files: Vec<_> = files.map(|file| PollFd::new(file, PollFlags::IN)).collect();
            // After an interruption, or with nothing to read, the next turn does no harm.
            let _ = poll(&mut files, timeout.as_ref());
            let _ = rustix::io::read(&self.wake, &mut [0; 8]);
        }
    }

    fn wake(&self) {
        // It fails only if the counter is full, and then the thread is awake.
        let _ = rustix::io::write(&self.wake, &1u64.to_ne_bytes());
    }

    fn drain(&self) {
        let mut state = self.state.lock();
        let rules = self.router.rules();
        let mut changed = state.polled.changes(&rules.skip);
        let mut arrived: Vec<PathBuf> = changed
            .iter()
            .filter(|path| path.is_dir())
            .cloned()
            .collect();
        let mut buffer = [MaybeUninit::uninit(); 8192];
        let mut reader = self
            .inotify
            .as_ref()
            .map(|inotify| inotify::Reader::new(inotify, &mut buffer));
        while let Some(Ok(event)) = reader.as_mut().map(inotify::Reader::next) {
            let flags = event.events();
            if flags.contains(ReadFlags::QUEUE_OVERFLOW) {
                self.router.anything_changed();
            }
            let Some(mut path) = state.watched.get(&event.wd()).cloned() else {
                continue;
            };
            path.extend(
                event
                    .file_name()
                    .map(|name| OsStr::from_bytes(name.to_bytes())),
            );
            if flags.contains(ReadFlags::IGNORED) {
                state.watched.remove(&event.wd());
            } else if flags.contains(ReadFlags::ISDIR)
                && flags.intersects(ReadFlags::CREATE | ReadFlags::MOVED_TO)
            {
                arrived.push(path.clone());
            }
            if !flags.contains(ReadFlags::ISDIR | ReadFlags::ATTRIB) {
                changed.insert(path);
            }
        }
        changed.iter().for_each(|path| self.router.changed(path));
        // Files may come to a new directory before its watch does.
        while let Some(directory) = arrived.pop() {
            if rules.may_hold(&directory) && !rules.skip.contains(&directory) {
                self.add(&mut state, &directory);
                for (path, kind) in entries(&directory, &rules.skip) {
                    self.router.changed(&path);
                    arrived.extend(kind.is_dir().then_some(path));
                }
            }
        }
    }

    /// Says whether `directory` has to be polled from now on.
    fn add(&self, state: &mut State, directory: &Path) -> bool {
        let inotify = self.inotify.as_ref().ok_or(Errno::MFILE);
        match inotify.and_then(|inotify| inotify::add_watch(inotify, directory, CONTENT)) {
            Ok(id) => {
                state.watched.insert(id, directory.to_owned());
                false
            }
            Err(Errno::NOENT | Errno::NOTDIR | Errno::ACCESS) if directory != self.router.repo => {
                false
            }
            Err(cause) => {
                if matches!(cause, Errno::NOSPC | Errno::MFILE)
                    && !std::mem::replace(&mut state.warned, true)
                {
                    tracing::warn!(
                        "inotify has run out, so watched files are polled; raise fs.inotify.max_user_watches and max_user_instances"
                    );
                }
                state.polled.add(directory, &self.router.rules().skip)
            }
        }
    }
}
