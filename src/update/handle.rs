//! How the rest of the program talks to a running update loop.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{broadcast, mpsc, oneshot};

use super::event::Event;
use super::pending_changes::PendingChanges;
use super::settings::no_such_cell;
use super::target::{Cause, Target};
use crate::config::CellName;
use crate::error::{Error, Result};
use crate::view::backend::Composition;
use crate::view::state::States;

/// A way to reach the update loop from any task or thread.
#[derive(Clone)]
pub(crate) struct Handle {
    pub(super) changes: Arc<PendingChanges>,
    pub(super) shown: Arc<Mutex<Shown>>,
    pub(super) requests: mpsc::Sender<Request>,
}

/// What the loop keeps up to date for [`Handle`].
#[derive(Default)]
pub(super) struct Shown {
    pub(super) composition: Composition,
    pub(super) steps_off: bool,
    pub(super) rolled_back: bool,
}

pub(super) enum Request {
    Wait(oneshot::Sender<States>),
    Hold(oneshot::Sender<Hold>),
    Rollback(Option<u64>, oneshot::Sender<Result<u64>>),
    Renew(CellName, Vec<PathBuf>, oneshot::Sender<Result<()>>),
}

impl Request {
    pub(super) fn is_abandoned(&self) -> bool {
        match self {
            Self::Wait(reply) => reply.is_closed(),
            Self::Hold(reply) => reply.is_closed(),
            Self::Rollback(_, reply) => reply.is_closed(),
            Self::Renew(.., reply) => reply.is_closed(),
        }
    }
}

/// While this lives, no update starts and no gate closes.
pub(crate) struct Hold(pub(super) Arc<PendingChanges>);

impl Drop for Hold {
    fn drop(&mut self) {
        self.0.release();
    }
}

impl Handle {
    /// Returns, Settled or in Error, once every earlier change has been dealt with and the view
    /// shows the result. A change that a [`Hold`] keeps back has not been dealt with.
    pub(crate) async fn wait(&self) -> Result<States> {
        self.ask(Request::Wait).await
    }

    /// Waits like [`Handle::wait`] and then holds the mount, with no update in between. If the
    /// mount is held already, it returns at once.
    pub(crate) async fn hold(&self) -> Result<Hold> {
        self.ask(Request::Hold).await
    }

    /// Switches to a kept generation, by default the one before the current, and gives its number.
    pub(crate) async fn rollback(&self, generation: Option<u64>) -> Result<u64> {
        self.ask(|reply| Request::Rollback(generation, reply))
            .await?
    }

    /// Once no update is under way, gives `paths` of a cell new inode numbers and mtimes.
    pub(crate) async fn renew(&self, cell: &CellName, paths: Vec<PathBuf>) -> Result<()> {
        self.ask(|reply| Request::Renew(cell.clone(), paths, reply))
            .await?
    }

    /// Refuses what would change the view under `exec --hold`.
    pub(crate) fn check_not_held(&self) -> Result<()> {
        if self.is_held() {
            return Err(Error::failure("a command is holding this mount")
                .hint("try again when `turnkey exec --hold` has ended"));
        }
        Ok(())
    }

    /// Fails unless the mount has this cell.
    pub(crate) fn check_cell(&self, cell: &CellName) -> Result<()> {
        self.changes.states.read(|states| {
            if states.cells.contains_key(cell) {
                return Ok(());
            }
            Err(no_such_cell(cell, states.cells.keys()))
        })
    }

    /// Starts an update of `cells`, or of everything if there are none, though nothing changed.
    pub(crate) fn refresh(&self, cells: &[CellName]) -> Result<()> {
        let known: Vec<CellName> = self
            .changes
            .states
            .read(|s| s.cells.keys().cloned().collect());
        cells.iter().try_for_each(|cell| self.check_cell(cell))?;
        let (cells, rest) = match cells {
            [] => (
                &known[..],
                &[Target::Config, Target::Steps, Target::Layout][..],
            ),
            _ => (cells, &[][..]),
        };
        let cause = Cause {
            forced: true,
            ..Cause::new("refresh")
        };
        let targets = cells.iter().cloned().map(Target::Cell);
        self.changes
            .mark(targets.chain(rest.iter().cloned()), &cause);
        Ok(())
    }

    pub(crate) fn is_held(&self) -> bool {
        self.changes.is_held()
    }

    /// What a hold is keeping back: for each reason, the cells that it will update, if any.
    pub(crate) fn pending(&self) -> BTreeMap<String, Vec<CellName>> {
        let mut pending = BTreeMap::<_, Vec<_>>::new();
        for (target, cause) in self.changes.pending() {
            let cells = pending.entry(cause.reason).or_default();
            if let Target::Cell(cell) = target {
                cells.push(cell);
            }
        }
        pending
    }

    /// Whether the repository has steps that this mount may not run.
    pub(crate) fn steps_off(&self) -> bool {
        self.shown.lock().steps_off
    }

    /// Whether a rollback stands.
    pub(crate) fn is_rolled_back(&self) -> bool {
        self.shown.lock().rolled_back
    }

    /// What is being served.
    pub(crate) fn composition(&self) -> Composition {
        self.shown.lock().composition.clone()
    }

    /// Every event from now on.
    pub(crate) fn subscribe(&self) -> broadcast::Receiver<Event> {
        self.changes.events.subscribe()
    }

    async fn ask<T>(&self, request: impl FnOnce(oneshot::Sender<T>) -> Request) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        // If the loop has gone, the reply is dropped with the request.
        let _ = self.requests.send(request(reply)).await;
        let gone = |_| Error::failure("the mount has stopped").hint("mount it again");
        answer.await.map_err(gone)
    }
}
