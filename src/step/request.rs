//! What a caller asks of a run of steps, and what it gets back.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};

use super::graph::Names;
use crate::error::{Error, Kind};
use crate::view::backend::Composition;

/// What a run needs from its caller.
#[derive(Clone, Copy)]
pub(crate) struct Request<'a> {
    /// These steps, and those that they need, run if they are stale.
    pub(crate) steps: &'a Names,
    /// Must hold the cells of those steps.
    pub(crate) composition: &'a Composition,
    /// Once set, commands are killed, nothing more is published, and the run returns an error.
    pub(crate) cancel: &'a AtomicBool,
    /// Gets a step's name and a line: why it starts, or something that it printed.
    pub(crate) log: &'a (dyn Fn(&str, &str) + Sync),
}

impl Request<'_> {
    pub(super) fn is_cancelled(self) -> bool {
        self.cancel.load(Ordering::Relaxed)
    }
}

/// What a run did.
#[derive(Default)]
pub(crate) struct Report {
    pub(crate) steps: BTreeMap<String, Outcome>,
    /// The declared outputs whose content in the repository is new.
    pub(crate) changed: Vec<PathBuf>,
}

/// What became of one step.
pub(crate) struct Outcome {
    pub(crate) ran: bool,
    pub(crate) reason: String,
    /// Why it failed or could not start. It names the step.
    pub(crate) error: Option<Error>,
}

impl Outcome {
    pub(super) fn new(ran: bool, reason: String, error: Option<Error>) -> Self {
        Self { ran, reason, error }
    }

    /// The step could not be checked or started.
    pub(super) fn not_started(error: Error) -> Self {
        let reason = error.to_string().lines().next().unwrap_or_default().into();
        Self::new(false, reason, Some(error))
    }

    /// The step did not run, because the step `failed` comes before it.
    pub(super) fn skipped(failed: &str) -> Self {
        Self::not_started(Error::failure(format!(
            "it needs step `{failed}`, which failed"
        )))
    }

    /// Names the step in its error.
    pub(super) fn of(self, step: &str) -> Self {
        let error = self
            .error
            .map(|error| error.about(format_args!("step `{step}`")));
        Self { error, ..self }
    }
}

pub(super) fn interrupted() -> Error {
    Error::new(Kind::Cancelled, "the run was interrupted")
        .hint("unfinished steps left their outputs as they were; run again")
}
