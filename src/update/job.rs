//! Work that runs beside the loop, and stops when it is no longer wanted.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tokio::task::AbortHandle;

use super::event::{Event, Events};
use crate::cell::source;
use crate::config::CellName;
use crate::error::{Context, Result};
use crate::nix::{Nix, Note};

/// What a piece of work is given.
#[derive(Clone)]
pub(super) struct Job {
    pub(super) nix: Nix,
    pub(super) cancel: Arc<AtomicBool>,
    pub(super) skip: Vec<PathBuf>,
    cell: Option<CellName>,
    events: Events,
}

/// Stops its work when it is dropped.
pub(super) struct Running {
    pub(super) cancel: Arc<AtomicBool>,
    pub(super) task: AbortHandle,
}

impl Drop for Running {
    fn drop(&mut self) {
        self.cancel.store(true, Ordering::Relaxed);
        self.task.abort();
    }
}

impl Job {
    pub(super) fn new(
        nix: &Nix,
        patience: Duration,
        events: &Events,
        cell: Option<&CellName>,
        skip: &[PathBuf],
    ) -> Self {
        let (sink, about) = (events.clone(), cell.cloned());
        let listener = move |note| {
            let cell = about.clone();
            sink.send(match note {
                Note::Line(line) => Event::Log { cell, line },
                Note::Progress { what, done, total } => Event::Progress {
                    cell,
                    what: what.to_owned(),
                    done,
                    total,
                },
            });
        };
        Self {
            nix: nix.with(patience, listener),
            cancel: Arc::default(),
            skip: skip.to_vec(),
            cell: cell.cloned(),
            events: events.clone(),
        }
    }

    pub(super) fn log(&self, line: &str) {
        self.events.send(Event::Log {
            cell: self.cell.clone(),
            line: line.to_owned(),
        });
    }

    pub(super) fn warn(&self, warning: &str) {
        let cell = self.cell.as_ref().map_or("turnkey", CellName::as_str);
        tracing::warn!("{cell}: {warning}");
    }

    pub(super) fn for_source<T>(&self, work: impl FnOnce(source::Job<'_>) -> T) -> T {
        work(source::Job {
            cancel: &self.cancel,
            log: &|line| self.log(line),
            skip: &self.skip,
        })
    }
}

/// Runs `work` on another thread. A panic there is an error here, so the mount outlives it.
pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    tokio::task::spawn_blocking(work)
        .await
        .context(|| "a bug in turnkey")?
}
