//! The view, mounted with FUSE.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::adapter::Adapter;
use super::connection::Connection;
use super::session::Session;
use crate::cell::edit::Layer;
use crate::config::CellName;
use crate::error::Result;
use crate::policy::MountPolicy;
use crate::view::backend::{Backend, Blocked, Composition};
use crate::view::filesystem::{Hooks, Options, View};
use crate::view::state::StateMachine;

/// Dropping it unmounts.
pub(crate) struct Mount {
    view: Arc<View>,
    session: Session,
    /// Whether the process ends with the mount. Otherwise open files go on being served.
    ends_process: bool,
}

impl Mount {
    pub(crate) fn new(
        options: &Options,
        states: StateMachine,
        policy: Arc<MountPolicy>,
        first: &Composition,
        hooks: Hooks,
    ) -> Result<Self> {
        let ended = Arc::clone(&hooks.ended);
        let view = View::new(options, states, policy, first, hooks)?;
        let adapter = |workers| Adapter::new(Arc::clone(&view), workers);
        let point = &options.placement.point;
        let session = Session::start(
            adapter,
            point,
            options.allow_other,
            Box::new(move || ended()),
        )?;
        let mount = Self {
            view,
            session,
            ends_process: options.ends_process,
        };
        let connection = Connection::new(&mount.session, point)?;
        mount.view.start(Box::new(connection))?;
        Ok(mount)
    }
}

impl Backend for Mount {
    fn switch(&self, next: &Composition) -> Result<()> {
        self.view.switcher.switch(next);
        Ok(())
    }

    fn flush(&self) {
        self.view.flush();
    }

    fn set_updates_held(&self, held: bool) {
        self.view.set_updates_held(held);
    }

    fn blocked(&self) -> Vec<Blocked> {
        self.view.gate.waiters.blocked()
    }

    fn edits(&self) -> BTreeMap<CellName, Arc<Layer>> {
        self.view.edits()
    }

    fn set_edits(&self, cell: &CellName, layer: Option<Arc<Layer>>) {
        self.view.switcher.set_edits(cell, layer);
    }

    fn unmount(&self) -> Result<()> {
        let stopped = self.view.stop();
        let unmounted = self.session.unmount();
        // The kernel writes mappings back by itself only if nobody was using the mount.
        self.view.write_back_mappings(self.ends_process);
        stopped.and(unmounted)
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        // `unmount` has reported a failure, if anyone was there to hear of it.
        let _ = self.view.stop();
    }
}
