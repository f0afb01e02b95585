//! The requests that are answered once there is nothing left to do.

use std::path::PathBuf;
use std::sync::Arc;

use tokio::sync::oneshot::Sender;

use super::handle::{Hold, Request};
use super::pending_changes::PendingChanges;
use super::switcher::flush;
use crate::config::CellName;
use crate::error::Result;
use crate::view::backend::Backend;

#[derive(Default)]
pub(super) struct Waiters(Vec<Request>);

impl Waiters {
    pub(super) fn add(&mut self, request: Request) {
        self.0.retain(|request| !request.is_abandoned());
        self.0.push(request);
    }

    /// Removes the requests to renew files, which need a switch of their own.
    pub(super) fn take_renewals(&mut self) -> Vec<(CellName, Vec<PathBuf>, Sender<Result<()>>)> {
        let mut renewals = Vec::new();
        for request in std::mem::take(&mut self.0) {
            match request {
                Request::Renew(cell, paths, reply) => renewals.push((cell, paths, reply)),
                other => self.0.push(other),
            }
        }
        renewals
    }

    /// Answers the waits and the holds that `changes` allow, once the view is up to date.
    pub(super) async fn answer(
        &mut self,
        changes: &Arc<PendingChanges>,
        backend: &Arc<dyn Backend>,
    ) {
        if self.0.is_empty() {
            return;
        }
        let states = changes.at_rest();
        let (mut settled, mut held) = (Vec::new(), Vec::new());
        for request in std::mem::take(&mut self.0) {
            match (request, &states) {
                (Request::Wait(reply), Some(states)) => settled.push((reply, states.clone())),
                (Request::Hold(reply), _) if changes.try_hold() => {
                    held.push((reply, Hold(Arc::clone(changes))));
                }
                (other, _) => self.0.push(other),
            }
        }
        if !settled.is_empty() || !held.is_empty() {
            flush(backend).await;
        }
        // A caller that has gone needs no answer, and its hold ends here.
        for (reply, states) in settled {
            let _ = reply.send(states);
        }
        for (reply, hold) in held {
            let _ = reply.send(hold);
        }
    }
}
