//! The composed tree, its inodes and its gate. It knows nothing of `fuser`.
//!
//! The kernel keeps what it is told for ever, so every change that it did not make itself must
//! reach it as an invalidation: a switch ([`switch`]), a change in the repository ([`beside`]),
//! or a cell leaving Settled ([`gate`]).
//!
//! Locks are taken in this order: `editing`, the ledger, the table, the states. No invalidation
//! that can wait for a request is sent while one of them is held.

mod attr;
mod beside;
mod echo;
mod gate;
mod handle;
mod kernel;
mod read;
mod switch;
mod table;
mod write;

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

pub(crate) use attr::{Attr, Ino, Stat};
pub(crate) use gate::{Admission, Subject};
pub(crate) use kernel::{Act, Kernel, NameDrop};
pub(crate) use read::{Found, Lookup};
pub(crate) use write::{AttrChange, Caller, NewNode, Write};

use crate::cell::edit::Layer;
use crate::error::{Context, Result};
use crate::policy::MountPolicy;
use crate::view::Placement;
use crate::view::backend::{Blocked, Composition, SaveHook};
use crate::view::state::StateMachine;
use beside::{Follower, Ledger};
use echo::Echoes;
use gate::Gate;
use read::{Listed, Listings, Sweep};
use table::Table;

const ROOT: &str = "root";
const EXTERNAL: &str = "external";

/// How much the kernel may keep.
#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Cache {
    /// The kernel keeps everything, and is told what changes
    #[value(alias = "safe")]
    Full,
    /// Every operation goes to the policy
    None,
}

/// What is mounted where.
#[derive(Debug, Clone)]
pub(crate) struct Options {
    /// Absolute, with no symbolic link in it.
    pub(crate) repo: PathBuf,
    pub(crate) placement: Placement,
    pub(crate) cache: Cache,
    pub(crate) allow_other: bool,
}

pub(crate) struct View {
    repo: PathBuf,
    repo_device: (u32, u32),
    /// The identity of the mount point's parent, and the mount point's name. Looking at it, should
    /// it lie in the repository, would be a request to ourselves.
    mount_point: Option<(u64, OsString)>,
    cache: Cache,
    states: StateMachine,
    saved: SaveHook,
    kernel: OnceLock<Box<dyn Kernel>>,
    table: Mutex<Table>,
    /// Held while an edit layer is read or a file is copied into it.
    editing: Mutex<()>,
    /// Held by the one request that may wait for the kernel's pages, and so for other requests.
    waiting_for_pages: Mutex<()>,
    sweep: Sweep,
    listed: Mutex<Listed>,
    listings: Listings,
    ledger: Ledger,
    follower: Follower,
    gate: Gate,
    echoes: Echoes,
}

impl View {
    pub(crate) fn new(
        options: &Options,
        states: StateMachine,
        policy: Arc<MountPolicy>,
        first: &Composition,
        saved: SaveHook,
    ) -> Result<Arc<Self>> {
        let stat = |path: &Path| Stat::at(rustix::fs::CWD, path);
        let repo =
            stat(&options.repo).context(|| format!("cannot open {}", options.repo.display()))?;
        let edits = Layer::all(&options.repo)?;
        let point = &options.placement.point;
        let parent = point.parent().and_then(|parent| stat(parent).ok());
        let follower = Follower::new().context(|| "cannot start to follow the repository")?;
        Ok(Arc::new(Self {
            repo: options.repo.clone(),
            repo_device: repo.device(),
            mount_point: parent
                .zip(point.file_name())
                .map(|(p, name)| (p.identity(), name.into())),
            cache: if policy.needs_every_operation() {
                Cache::None
            } else {
                options.cache
            },
            table: Mutex::new(Table::new(
                options.placement.clone(),
                first.clone(),
                edits,
                follower.watches(),
            )),
            gate: Gate::new(states.clone(), policy, first),
            states,
            saved,
            kernel: OnceLock::new(),
            editing: Mutex::default(),
            waiting_for_pages: Mutex::default(),
            sweep: Sweep::default(),
            listed: Mutex::default(),
            listings: Listings::default(),
            ledger: Ledger::default(),
            follower,
            echoes: Echoes::default(),
        }))
    }

    /// Connects the view to the kernel that caches it, and starts its threads.
    pub(crate) fn start(self: &Arc<Self>, kernel: Box<dyn Kernel>) -> Result<()> {
        self.kernel.get_or_init(|| kernel);
        let weak = Arc::downgrade(self);
        self.states.observe(move || {
            if let Some(view) = weak.upgrade() {
                view.states_changed();
            }
        });
        self.states_changed();
        self.spawn("gate", |view| view.gate.tend())?;
        self.spawn("beside", Self::follow)?;
        self.spawn("echo", Self::raise_events)
    }

    fn spawn(self: &Arc<Self>, name: &str, work: fn(&Self)) -> Result<()> {
        let view = Arc::clone(self);
        let thread = std::thread::Builder::new().name(name.into());
        let started = thread.spawn(move || work(&view));
        started.map(drop).context(|| "cannot start a thread")
    }

    /// Frees blocked callers, and ends the threads. Requests are still answered.
    pub(crate) fn stop(&self) {
        self.gate.stop();
        self.follower.stop();
        self.echoes.stop();
    }

    /// Returns once the kernel knows of every earlier change, and watchers have their events.
    pub(crate) fn flush(&self) {
        self.catch_up();
        self.echoes.wait_until_raised();
    }

    pub(crate) fn blocked(&self) -> Vec<Blocked> {
        self.gate.blocked()
    }

    pub(crate) fn cache(&self) -> Cache {
        self.cache
    }

    fn states_changed(&self) {
        self.gate
            .follow_states(|ino| self.kernel().drop_attributes(ino));
        self.follow_cell_names();
        self.echoes.wake();
    }

    fn kernel(&self) -> &dyn Kernel {
        self.kernel.wait().as_ref()
    }

    fn drop_name(&self, parent: Ino, name: &std::ffi::OsStr, how: NameDrop) {
        if self.cache == Cache::Full {
            self.gate
                .needing_lock(parent, || self.kernel().drop_name(parent, name, how));
        }
    }
}
