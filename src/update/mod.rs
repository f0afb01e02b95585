//! The update loop: watch, evaluate, build, switch.
//!
//! `watch` notes changes in the `ledger`, which shuts the gates at once. The `engine` takes them up
//! when a burst is over, and does what the rules on the `board` ask for: it evaluates, has cells
//! made by `build`, and commits them through `served`.

mod board;
mod build;
mod debounce;
mod engine;
mod event;
mod handle;
mod job;
mod ledger;
mod once;
mod served;
mod settings;
mod watch;

use std::path::PathBuf;
use std::sync::Arc;

pub(crate) use event::Event;
pub(crate) use handle::{Handle, Hold};
pub(crate) use job::blocking;
pub(crate) use once::{Outcome, build_cells, once};
pub(crate) use settings::no_such_cell;

use crate::cell::history::History;
use crate::error::Result;
use crate::policy::{Access, MountPolicy};
use crate::view::Placement;
use crate::view::backend::{Backend, ChangeBarrier, Composition, SaveHook};
use crate::view::state::StateMachine;
use engine::Engine;
use settings::Settings;

/// What a mount was asked for.
#[derive(Debug, Clone)]
pub(crate) struct Options {
    /// Absolute, with no symbolic link in it.
    pub(crate) repo: PathBuf,
    /// Each mount point has a history of its own.
    pub(crate) placement: Placement,
    pub(crate) allow_steps: bool,
    /// The flags, then the variables as `mount` saw them.
    pub(crate) access: Access,
}

/// An update loop that has yet to run.
pub(crate) struct Updater(Box<Engine>);

impl Updater {
    /// Reads the configuration and the last generation, and leaves everything Syncing. It runs no
    /// Nix and needs no runtime.
    pub(crate) fn open(
        options: Options,
        states: StateMachine,
        policy: Arc<MountPolicy>,
    ) -> Result<Self> {
        let settings = Settings::load(&options.repo)?;
        let history = History::of(&options.repo, &options.placement.point)?;
        let owner = history.claim(&options.repo)?;
        let engine = Engine::open(options, settings, (history, owner), (states, policy), None)?;
        Ok(Self(Box::new(engine)))
    }

    /// What the backend must show to begin with.
    pub(crate) fn composition(&self) -> Composition {
        self.0.handle.composition()
    }

    pub(crate) fn save_hook(&self) -> SaveHook {
        let router = Arc::clone(&self.0.router);
        Arc::new(move |path| router.changed(path))
    }

    pub(crate) fn change_barrier(&self) -> ChangeBarrier {
        let watcher = Arc::clone(&self.0.watcher);
        Arc::new(move || watcher.drain())
    }

    pub(crate) fn handle(&self) -> Handle {
        self.0.handle.clone()
    }

    /// Runs until it is dropped, which stops every Nix that it started. Those also end with the
    /// thread that polls this, so that thread must last as long as the mount.
    pub(crate) async fn run(mut self, backend: Arc<dyn Backend>) {
        self.0.run(backend).await;
    }
}
