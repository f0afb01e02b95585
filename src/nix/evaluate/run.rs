//! One run of Nix, and the series of runs that it takes to get past failing items.

use std::collections::{BTreeMap, HashSet};
use std::fs;
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use super::item::{Answer, Found, Item, Key, Question};
use super::session::Session;
use super::transcript::Transcript;
use crate::error::{Context, Error, Result};
use crate::nix::client::failure;
use crate::nix::log::{Listener, Log};
use crate::nix::observe::recorder::{self, Event, Recorder};
use crate::nix::observe::{Method, Trace, tracer};

/// With fewer items left than this, looking for all the failures at once saves no run.
const MIN_ITEMS_TO_SEARCH: usize = 3;

/// The doubt about a run that was traced, and still may have read files unseen.
pub(super) const INCOMPLETE_TRACE: &str = "the trace of Nix was incomplete";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Mode {
    /// `nix eval`, which stops at the first failure. No Nix code can catch every kind of error.
    Evaluate,
    /// `nix repl`, which goes on after one. It is not pure, so only its failures are believed.
    FindFailures,
}

/// How much of a run is traced, if this machine allows it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Tracing {
    Off,
    /// Without markers, so the events belong to no phase.
    AsOne,
    ByItem,
}

/// What became of an item.
pub(super) enum Outcome {
    Answered(Answer),
    /// It needs this method. The trace is what was observed so far.
    Escalated(Method, Arc<Trace>),
}

pub(super) struct Run {
    pub(super) transcript: Transcript,
    /// `None` if the run was not traced, or not completely.
    pub(super) events: Option<Vec<Event>>,
    /// Why Nix did not succeed.
    pub(super) error: Option<Error>,
    /// Whether that has nothing to do with the code: Nix was killed, or stalled.
    pub(super) is_aborted: bool,
}

impl Run {
    /// Runs `command` to its end.
    pub(super) fn new(
        session: &Session<'_>,
        mut command: Command,
        mode: Mode,
        tracing: Tracing,
    ) -> Result<Self> {
        let settings = session.nix.settings()?;
        let empty = session.scratch.join("empty");
        fs::create_dir_all(&empty).context(|| format!("cannot create {}", empty.display()))?;
        let silent: Listener = Arc::new(|_| {});
        let mut log = Log::new(match mode {
            Mode::Evaluate => &session.nix.listener,
            Mode::FindFailures => &silent,
        });
        let mut transcript = Transcript::default();
        let mut run = || {
            let read = |message| transcript.read(message, &mut log);
            session.nix.run(&mut command, Duration::ZERO, read)
        };
        let (output, events) = if tracing != Tracing::Off && tracer::obstacle().is_none() {
            let mut recorder = Recorder::new(recorder::Context {
                inspector: session.inspector,
                exclusions: session.exclusions,
                settings: &settings,
                repo: &session.nix.repo,
                scratch: session.scratch,
                empty: &empty,
            });
            let output = tracer::trace(run, |access| recorder.record(access));
            (output.context(|| "cannot trace Nix")?, recorder.finish())
        } else {
            (run(), None)
        };
        let is_aborted = !output.as_ref().is_ok_and(|it| it.status.code().is_some());
        let error = match output {
            Ok(output) if output.status.success() => None,
            Ok(output) => Some(failure(output.status, &log.failure_text())),
            Err(error) => Some(error),
        };
        // A marker precedes each report, so a missing one means that the trace has gaps.
        let reports = transcript.parts.len() + usize::from(transcript.copies.is_some());
        let events = events.filter(|events| {
            let markers = events.iter().filter(|it| matches!(it, Event::Marker));
            tracing == Tracing::AsOne || markers.count() >= reports
        });
        Ok(Self {
            transcript,
            events,
            error,
            is_aborted,
        })
    }

    /// A `nix repl` that evaluates each of the first `count` items of `query`, a Nix expression.
    pub(super) fn repl(session: &Session<'_>, query: &str, count: usize) -> Result<Command> {
        let mut lines = format!("query = {query}\n");
        for index in 0..count {
            lines += &format!("builtins.elemAt query.items {index}\n");
        }
        let input = session.write("repl-input", lines)?;
        let mut command = session.command(&["repl", "--impure"])?;
        command.stdin(fs::File::open(input).context(|| "cannot start `nix repl`")?);
        // It would add the lines to the user's own history.
        command.env("NIX_DATA_HOME", session.scratch);
        command.env("XDG_DATA_HOME", session.scratch);
        Ok(command)
    }

    /// The result and the phase of each item that this run decided.
    pub(super) fn results(&self, items: &[Item], mode: Mode) -> Vec<(Key, Result<Found>, usize)> {
        let mut results = Vec::new();
        let parts = &self.transcript.parts;
        let unexplained = || Error::failure("Nix ended without an answer");
        let error = self.error.clone().unwrap_or_else(unexplained);
        for (index, part) in parts.iter().enumerate() {
            let result = match (&part.found, &part.error, mode) {
                (Some(found), _, Mode::Evaluate) => Ok(found.clone()),
                (None, _, Mode::Evaluate) => Err(error.clone()),
                (None, Some(text), Mode::FindFailures) => Err(Error::failure(text)),
                (_, _, Mode::FindFailures) => continue,
            };
            results.push((part.key.clone(), result, index + 1));
        }
        if mode == Mode::Evaluate && (self.is_aborted || parts.is_empty()) {
            let begun: HashSet<&Key> = parts.iter().map(|part| &part.key).collect();
            for item in items.iter().filter(|item| !begun.contains(&item.key)) {
                results.push((item.key.clone(), Err(error.clone()), parts.len()));
            }
        }
        results
    }

    /// Each event with its phase. What came before our code started has none.
    pub(super) fn phased_events(&self) -> impl Iterator<Item = (Option<usize>, &Event)> {
        let mut phase = None;
        self.events.iter().flatten().map(move |event| {
            if matches!(event, Event::Marker) {
                phase = Some(phase.map_or(0, |phase| phase + 1));
            }
            (phase, event)
        })
    }
}

/// Calls `attempt` until every item has an outcome. In [`Mode::Evaluate`] it must make progress.
pub(super) fn decide_all(
    mut items: Vec<Item>,
    mut attempt: impl FnMut(&[Item], Mode) -> Vec<(Key, Outcome)>,
) -> Vec<(Item, Outcome)> {
    let mut decided = Vec::new();
    let (mut mode, mut has_searched) = (Mode::Evaluate, false);
    while !items.is_empty() {
        let mut outcomes = BTreeMap::from_iter(attempt(&items, mode));
        if let Some(Outcome::Answered(list)) = outcomes.get(&Key::List) {
            items.extend(new_packages(&items, list));
        }
        let mut has_failed = false;
        for item in std::mem::take(&mut items) {
            if let Some(outcome) = outcomes.remove(&item.key) {
                has_failed |= matches!(&outcome, Outcome::Answered(it) if it.result.is_err());
                decided.push((item, outcome));
            } else {
                items.push(item);
            }
        }
        mode = Mode::Evaluate;
        if has_failed && !has_searched && items.len() >= MIN_ITEMS_TO_SEARCH {
            mode = Mode::FindFailures;
            has_searched = true;
        }
    }
    decided
}

/// The items that `report.nix` adds by itself after it has listed the packages.
fn new_packages(items: &[Item], list: &Answer) -> Vec<Item> {
    let known = items.iter().find_map(|item| match &item.question {
        Question::List { known } => known.as_ref(),
        _ => None,
    });
    let (Some(known), Ok(Found::List { packages, .. })) = (known, &list.result) else {
        return Vec::new();
    };
    let new = packages.difference(known);
    new.map(|name| Item::new_package(name)).collect()
}

/// Fails every item for a reason that is not in their code, such as a missing Nix.
pub(super) fn fail_all(items: &[Item], error: &Error, trace: Trace) -> Vec<(Key, Outcome)> {
    let answer = Answer::new(Err(error.clone()), Arc::new(trace));
    let fail = |item: &Item| (item.key.clone(), Outcome::Answered(answer.clone()));
    items.iter().map(fail).collect()
}
