//! What a piece of work that runs beside the loop is given.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use super::event::{Event, Events};
use crate::cell::source;
use crate::config::CellName;
use crate::error::{Context, Result};
use crate::nix::observe::Inspector;
use crate::nix::{Listener, Nix, Note};
use crate::sys::secrets;

#[derive(Clone)]
pub(super) struct Job {
    pub(super) nix: Nix,
    /// Set when the work is no longer wanted.
    pub(super) cancel: Arc<AtomicBool>,
    pub(super) inspector: Arc<Inspector>,
    /// Turns notes into events about this job's cell.
    pub(super) listener: Listener,
}

impl Job {
    pub(super) fn new(
        nix: &Nix,
        idle_timeout: Duration,
        events: &Events,
        inspector: &Arc<Inspector>,
        cell: Option<&CellName>,
    ) -> Self {
        let (events, cell) = (events.clone(), cell.cloned());
        let listener: Listener = Arc::new(move |note| {
            let cell = cell.clone();
            events.send(match note {
                Note::Line(line) => Event::Log { cell, line },
                Note::Progress { what, done, total } => Event::Progress {
                    cell,
                    what: what.to_owned(),
                    done,
                    total,
                },
            });
        });
        let cancel = Arc::<AtomicBool>::default();
        Self {
            nix: nix.for_job(Arc::clone(&listener), Arc::clone(&cancel), idle_timeout),
            cancel,
            inspector: Arc::clone(inspector),
            listener,
        }
    }

    pub(super) fn log(&self, line: &str) {
        (self.listener)(Note::Line(secrets::hide(line).into_owned()));
    }

    pub(super) fn for_source<T>(&self, work: impl FnOnce(source::Job<'_>) -> T) -> T {
        work(source::Job {
            cancel: &self.cancel,
            log: &|line| self.log(line),
            skip: &self.inspector.masked(),
        })
    }
}

/// Runs `work` on another thread. A panic there is an error here, so the mount outlives it.
pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let joined = tokio::task::spawn_blocking(work).await;
    joined.context(|| "a bug in turnkey")?
}
