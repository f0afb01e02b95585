//! The update loop of a mount, as the daemon sees it.

use std::sync::Arc;

use super::catalog::Catalog;
use super::handle::Handle;
use super::options::Options;
use super::update_loop::UpdateLoop;
use crate::cell::history::History;
use crate::error::Result;
use crate::policy::MountPolicy;
use crate::view::backend::{Backend, ChangeBarrier, Composition, SaveHook};
use crate::view::state::StateMachine;

/// An update loop that has yet to run.
pub(crate) struct Updater(Box<UpdateLoop>);

impl Updater {
    /// Reads the configuration and the last generation, and leaves everything Syncing. It runs no
    /// Nix and needs no runtime.
    pub(crate) fn open(
        options: Options,
        states: StateMachine,
        policy: Arc<MountPolicy>,
    ) -> Result<Self> {
        let catalog = Catalog::load(options.clone(), policy, None)?;
        let history = History::of(&options.repo, &options.placement.point)?;
        let owner = Arc::new(history.claim(&options.repo)?);
        let update_loop = UpdateLoop::open(catalog, history, owner, states)?;
        Ok(Self(Box::new(update_loop)))
    }

    /// What the backend must show to begin with.
    pub(crate) fn composition(&self) -> Composition {
        self.0.handle().composition()
    }

    pub(crate) fn save_hook(&self) -> SaveHook {
        let watcher = self.0.watcher();
        Arc::new(move |path| watcher.router().changed(path))
    }

    pub(crate) fn change_barrier(&self) -> ChangeBarrier {
        let watcher = self.0.watcher();
        Arc::new(move || watcher.drain())
    }

    pub(crate) fn handle(&self) -> Handle {
        self.0.handle()
    }

    /// Runs until it is dropped, which stops every Nix that it started.
    pub(crate) async fn run(mut self, backend: Arc<dyn Backend>) {
        self.0.run(backend).await;
    }
}
