//! The adapter between the kernel and the view.

mod adapter;
pub(crate) mod attr;
mod crew;
mod kernel;
mod performer;
mod reply;
pub(crate) mod session;
pub(crate) mod table;

use std::collections::BTreeMap;
use std::sync::Arc;

pub(crate) use crew::Crew;
pub(crate) use session::check_device;

pub(crate) use crate::view::filesystem::{Cache, Options};

use crate::cell::edit::Layer;
use crate::config::CellName;
use crate::error::Result;
use crate::policy::MountPolicy;
use crate::view::backend::{Backend, Blocked, Composition, SaveHook};
use crate::view::filesystem::View;
use crate::view::state::StateMachine;
use adapter::Adapter;
use kernel::Connection;
use session::Session;

/// The view, mounted.
pub(crate) struct Mount {
    view: Arc<View>,
    session: Session,
}

impl Mount {
    /// `ended` is called when the kernel ends the connection, as after an unmount from outside.
    pub(crate) fn new(
        options: &Options,
        states: StateMachine,
        policy: Arc<MountPolicy>,
        first: &Composition,
        saved: SaveHook,
        ended: Box<dyn FnOnce() + Send>,
    ) -> Result<Self> {
        let view = View::new(options, states, policy, first, saved)?;
        let adapter = |crew| Adapter::new(Arc::clone(&view), crew);
        let session = Session::start(
            adapter,
            &options.placement.point,
            options.allow_other,
            ended,
        )?;
        let mount = Self { view, session };
        let connection = Connection::new(&mount.session, &options.placement.point)?;
        mount.view.start(Box::new(connection))?;
        Ok(mount)
    }
}

impl Backend for Mount {
    fn switch(&self, next: &Composition) -> Result<()> {
        self.view.switch(next);
        Ok(())
    }

    fn flush(&self) {
        self.view.flush();
    }

    fn blocked(&self) -> Vec<Blocked> {
        self.view.blocked()
    }

    fn edits(&self) -> BTreeMap<CellName, Arc<Layer>> {
        self.view.edits()
    }

    fn set_edits(&self, cell: &CellName, layer: Option<Arc<Layer>>) {
        self.view.set_edits(cell, layer);
    }

    fn unmount(&self) -> Result<()> {
        self.view.stop();
        self.session.unmount()
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        self.view.stop();
    }
}
