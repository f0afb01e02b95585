//! The update loop: watch, evaluate, build, switch.

mod event;
mod handle;
mod ledger;

use std::path::PathBuf;
use std::sync::Arc;

use tokio::sync::mpsc;

pub(crate) use event::Event;
pub(crate) use handle::{Handle, Hold};

use crate::backend::{Backend, Composition, SaveHook};
use crate::config::Config;
use crate::error::Result;
use crate::policy::{Access, MountPolicy};
use crate::state::StateMachine;
use handle::Request;
use ledger::Ledger;

/// What a mount was asked for.
#[derive(Debug, Clone)]
pub(crate) struct Options {
    /// Absolute, with no symbolic link in it.
    pub(crate) repo: PathBuf,
    /// Absolute, with no symbolic link in it. Each mount point has a history of its own.
    pub(crate) mount_point: PathBuf,
    pub(crate) allow_steps: bool,
    /// The flags, then the variables as `mount` saw them.
    pub(crate) access: Access,
}

/// An update loop that has yet to run.
pub(crate) struct Updater {
    handle: Handle,
    requests: mpsc::UnboundedReceiver<Request>,
}

impl Updater {
    /// Reads the configuration and the last generation, and leaves everything Syncing. It runs no
    /// Nix and needs no runtime.
    pub(crate) fn open(
        options: Options,
        states: StateMachine,
        policy: Arc<MountPolicy>,
    ) -> Result<Self> {
        let config = Config::load(&options.repo)?;
        policy.set_base(options.access.or(config.access()?));
        let (sender, requests) = mpsc::unbounded_channel();
        let handle = Handle {
            ledger: Arc::new(Ledger::new(states)),
            shown: Arc::default(),
            requests: sender,
        };
        Ok(Self { handle, requests })
    }

    /// What the backend must show to begin with.
    pub(crate) fn composition(&self) -> Composition {
        self.handle.composition()
    }

    pub(crate) fn save_hook(&self) -> SaveHook {
        Arc::new(|_| {})
    }

    pub(crate) fn handle(&self) -> Handle {
        self.handle.clone()
    }

    /// Runs until it is dropped, which stops every Nix that it started. Those also end with the
    /// thread that polls this, so that thread must last as long as the mount.
    pub(crate) async fn run(mut self, _backend: Arc<dyn Backend>) {
        while let Some(request) = self.requests.recv().await {
            if let Request::Wait(reply) = request {
                let _ = reply.send(self.handle.ledger.states.read(Clone::clone));
            }
        }
    }
}
