//! Puts the parts of the filesystem together, and runs its threads.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, OnceLock, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use parking_lot::Mutex;
use rustix::io::Errno;

use super::attr::Ino;
use super::direct_changes::{ExpectedEvents, Reconciler, RepoWatcher, Rescanner};
use super::disk::{Descriptors, DiskFiles};
use super::events::{CookieBarrier, EventQueue, EventRaiser, StubLookups, is_watchman_cookie};
use super::gate::Gate;
use super::kernel::Kernel;
use super::kernel_cache::KernelCache;
use super::options::{Cache, Hooks, Options};
use super::preload::{Preloader, Triggers};
use super::read::{CellFiles, Content, Namespace, Readahead, TopLevel};
use super::switch::Switcher;
use super::table::{SharedTable, Shown, Watches};
use super::write::{ChangeTracker, FileWriter, NameWriter, Overlay};
use crate::cell::edit::Layer;
use crate::config::CellName;
use crate::error::{Context, Error, Result};
use crate::policy::{MountPolicy, SystemState};
use crate::sys::inotify::Inotify;
use crate::view::backend::Composition;
use crate::view::state::StateMachine;

/// How long Watchman's cookie waits for earlier events.
const COOKIE_TIMEOUT: Duration = Duration::from_secs(5);

/// One mount's filesystem. A request goes past the `gate` to the part that answers its kind.
pub(crate) struct View {
    pub(crate) gate: Arc<Gate>,
    pub(crate) namespace: Arc<Namespace>,
    pub(crate) content: Content,
    pub(crate) descriptors: Descriptors,
    pub(crate) files: FileWriter,
    pub(crate) names: NameWriter,
    /// Answers the requests of the daemon itself.
    pub(crate) stubs: Arc<StubLookups>,
    pub(crate) switcher: Switcher,
    pub(crate) kernel: Arc<KernelCache>,
    states: StateMachine,
    top: Arc<TopLevel>,
    watcher: RepoWatcher,
    preloader: Preloader,
    events: Arc<EventQueue>,
    cookies: CookieBarrier,
    ended: Arc<dyn Fn() + Send + Sync>,
    gate_thread: Mutex<Option<JoinHandle<()>>>,
    /// The first of its threads that has panicked.
    dead_thread: OnceLock<&'static str>,
}

impl View {
    #[allow(
        clippy::too_many_lines,
        reason = "it only hands each part the others that it uses"
    )]
    pub(crate) fn new(
        options: &Options,
        states: StateMachine,
        policy: Arc<MountPolicy>,
        first: &Composition,
        hooks: Hooks,
    ) -> Result<Arc<Self>> {
        let Options {
            repo, placement, ..
        } = options;
        let cache = if policy.needs_every_operation() {
            Cache::None
        } else {
            options.cache
        };
        let inotify = (!placement.in_place)
            .then(Inotify::new)
            .and_then(Result::ok)
            .map(Arc::new);
        let shown = Shown::new(placement.clone(), first, Layer::all(repo)?);
        let table = SharedTable::new(shown, Watches::new(inotify.clone()));
        let edit_lock = Arc::new(Mutex::new(()));
        let expected = Arc::new(ExpectedEvents::default());
        let events = Arc::new(EventQueue::default());

        let gate = Arc::new(Gate::new(
            states.clone(),
            policy,
            table.clone(),
            events.clone(),
            cache,
        ));
        let kernel = Arc::new(KernelCache::new(cache, gate.waiters.clone()));
        let disk = DiskFiles::new(options, table.clone(), kernel.clone());
        let disk = Arc::new(disk.context(|| format!("cannot open {}", repo.display()))?);
        let descriptors = disk.descriptors.clone();
        let cells = Arc::new(CellFiles {
            table: table.clone(),
            disk: disk.clone(),
            gate: gate.clone(),
            edit_lock: edit_lock.clone(),
        });
        let top = TopLevel::new(
            options,
            states.clone(),
            hooks.barrier,
            kernel.clone(),
            cells.clone(),
        );
        let top = Arc::new(top);
        let namespace = Namespace::new(
            table.clone(),
            kernel.clone(),
            disk.clone(),
            cells,
            top.clone(),
        );
        let namespace = Arc::new(namespace);
        let triggers = Arc::new(Triggers::default());
        let on_tree_scan = Box::new({
            let triggers = triggers.clone();
            move |directory| triggers.note_scan(directory)
        });
        let readahead = Readahead::new(descriptors.clone(), kernel.clone(), on_tree_scan);
        let readahead = Arc::new(readahead);
        let preloader = Preloader::new(
            options,
            triggers,
            table.clone(),
            kernel.clone(),
            readahead.clone(),
        );

        let overlay = Arc::new(Overlay {
            table: table.clone(),
            kernel: kernel.clone(),
            disk: disk.clone(),
            namespace: namespace.clone(),
            edit_lock: edit_lock.clone(),
        });
        let tracker = Arc::new(ChangeTracker {
            table: table.clone(),
            expected: expected.clone(),
            saved: hooks.saved,
        });
        let reconciler = Arc::new(Reconciler {
            repo: repo.clone(),
            table: table.clone(),
            kernel: kernel.clone(),
            disk: disk.clone(),
            events: events.clone(),
        });
        let rescanner = Arc::new(Rescanner {
            reconciler: reconciler.clone(),
            top: top.clone(),
        });
        let watcher = RepoWatcher::new(inotify, expected, reconciler, rescanner.clone());
        let mut above = placement.point.ancestors().skip(1);
        let is_in_checkout =
            placement.point.starts_with(repo) || above.any(|dir| dir.join(".git").exists());

        Ok(Arc::new(Self {
            content: Content::new(repo.clone(), descriptors.clone(), readahead),
            files: FileWriter {
                table: table.clone(),
                kernel: kernel.clone(),
                disk: disk.clone(),
                namespace: namespace.clone(),
                overlay: overlay.clone(),
                tracker: tracker.clone(),
            },
            names: NameWriter {
                point_in_checkout: is_in_checkout.then(|| placement.point.clone()),
                table: table.clone(),
                disk,
                overlay,
                tracker,
            },
            stubs: Arc::new(StubLookups::new(table.clone(), kernel.clone())),
            switcher: Switcher {
                table,
                kernel: kernel.clone(),
                descriptors: descriptors.clone(),
                top: top.clone(),
                events: events.clone(),
                rescanner,
                edit_lock,
            },
            watcher: watcher.context(|| "cannot start to follow the repository")?,
            preloader,
            gate,
            namespace,
            descriptors,
            kernel,
            states,
            top,
            events,
            cookies: CookieBarrier::default(),
            ended: hooks.ended,
            gate_thread: Mutex::default(),
            dead_thread: OnceLock::new(),
        }))
    }

    /// Connects the view to the kernel that caches it, and starts its threads.
    pub(crate) fn start(self: &Arc<Self>, kernel: Box<dyn Kernel>) -> Result<()> {
        self.kernel.connect(kernel);
        let weak = Arc::downgrade(self);
        self.states.observe(move || {
            if let Some(view) = weak.upgrade() {
                view.follow_states();
            }
        });
        self.follow_states();
        *self.gate_thread.lock() = Some(self.spawn("gate", |view| view.gate.run())?);
        self.spawn("repo-watcher", |view| view.watcher.run())?;
        self.spawn("preloader", |view| view.preloader.run())?;
        self.spawn("events", |view| {
            let raiser = EventRaiser {
                states: view.states.clone(),
                table: view.descriptors.table.clone(),
                kernel: view.kernel.clone(),
                queue: view.events.clone(),
                stubs: view.stubs.clone(),
            };
            raiser.run();
        })?;
        Ok(())
    }

    /// Without one of its threads the view would serve stale data or hang, so a panic ends it.
    fn spawn(self: &Arc<Self>, name: &'static str, work: fn(&Self)) -> Result<JoinHandle<()>> {
        let view = Arc::clone(self);
        let run = move || {
            if catch_unwind(AssertUnwindSafe(|| work(&view))).is_err() {
                view.dead_thread.get_or_init(|| name);
                view.events.stop();
                (view.ended)();
            }
        };
        let thread = thread::Builder::new().name(name.into());
        thread.spawn(run).context(|| "cannot start a thread")
    }

    fn follow_states(&self) {
        self.gate
            .follow_states(|ino| self.kernel.drop_attributes(ino));
        self.top.follow_states();
        self.events.wake();
        self.preloader.triggers.set_settled(self.is_settled());
    }

    pub(crate) fn is_settled(&self) -> bool {
        self.states.state() == SystemState::Settled
    }

    /// Says whether updates are being held back, and takes up a change of the mount's policy.
    pub(crate) fn set_updates_held(&self, held: bool) {
        self.gate.set_updates_held(held);
        self.top.follow_policy();
    }

    pub(crate) fn edits(&self) -> BTreeMap<CellName, Arc<Layer>> {
        self.descriptors.table.lock().shown.edits.clone()
    }

    /// Returns once the kernel knows of every earlier change, and watchers have their events.
    pub(crate) fn flush(&self) {
        self.watcher.catch_up();
        self.events.wait_until_raised();
    }

    /// Refuses the first attempt to create Watchman's cookie. See [`CookieBarrier`].
    pub(crate) fn check_cookie(&self, pid: u32, parent: Ino, name: &OsStr) -> Result<(), Errno> {
        if is_watchman_cookie(name) && self.cookies.is_first_attempt(pid) {
            // The second attempt then has to ask for something before it takes the lock.
            self.kernel.drop_attributes(parent);
            return Err(Errno::STALE);
        }
        Ok(())
    }

    /// Delays the second attempt until earlier events have been raised.
    pub(crate) fn delay_cookie(self: &Arc<Self>, pid: u32) {
        if !self.cookies.must_wait(pid) {
            return;
        }
        // The caller may hold a lock after all, so this must be able to give up on the flush.
        let (flushed, wait) = mpsc::channel();
        let view = Arc::clone(self);
        let flush = thread::Builder::new().name("cookie".into()).spawn(move || {
            view.flush();
            flushed.send(())
        });
        if flush.is_err() || wait.recv_timeout(COOKIE_TIMEOUT).is_err() {
            tracing::warn!("Watchman's cookie could not wait for all earlier events");
        }
    }

    /// Writes back what has been changed through shared mappings. If the process `is_exiting`, a
    /// later change gets `SIGBUS`, since it could not be saved.
    pub(crate) fn write_back_mappings(&self, is_exiting: bool) {
        if is_exiting {
            self.content.close();
        }
        let files = self.descriptors.table.lock().cached_files();
        for ino in files {
            self.kernel.drop_content(ino);
        }
    }

    /// Frees blocked callers, and ends the threads. Requests are still answered.
    ///
    /// It fails if a thread had died.
    pub(crate) fn stop(&self) -> Result<()> {
        self.gate.waiters.stop();
        if let Some(thread) = self.gate_thread.lock().take() {
            // The thread catches its own panic.
            let _ = thread.join();
        }
        self.gate.waiters.release_all();
        self.preloader.stop();
        self.watcher.stop();
        self.events.stop();
        match self.dead_thread.get() {
            Some(name) => Err(Error::failure(format!(
                "the mount ended because its `{name}` thread panicked"
            ))
            .hint("mount it again, and report the panic in its log as a bug")),
            None => Ok(()),
        }
    }
}
