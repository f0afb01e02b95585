//! Runs the steps while the cells that read their outputs are Syncing.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use super::dependencies::Dependencies;
use super::scheduler::TaskId;
use super::target::Target;
use super::tasks::Tasks;
use crate::config::CellName;
use crate::error::{Error, Result};
use crate::step::{Report, Request, Steps};
use crate::view::backend::Composition;

#[derive(Default)]
pub(super) struct StepRuns {
    /// The run that is under way. It is not stopped merely because its outputs concern a cell that
    /// it uses, and the next one waits for it.
    pub(super) ticket: Option<TaskId>,
    pub(super) failures: BTreeMap<String, Error>,
    /// Where the steps were known to look when the run began. `None` for a run that only confirms.
    watched: Option<BTreeMap<PathBuf, bool>>,
    is_next_confirming: bool,
}

impl StepRuns {
    pub(super) fn start(
        &mut self,
        ticket: TaskId,
        steps: &Arc<Steps>,
        composition: Composition,
        tasks: &mut Tasks,
    ) {
        self.ticket = Some(ticket);
        let is_confirming = std::mem::take(&mut self.is_next_confirming);
        self.watched = (!is_confirming).then(|| steps.watched());
        let steps = Arc::clone(steps);
        tasks.run_steps(ticket, move |job| {
            steps.run(Request {
                steps: &steps.graph().names(),
                composition: &composition,
                cancel: &job.cancel,
                log: &|step: &str, line: &str| job.log(&format!("step {step}: {line}")),
            })
        });
    }

    pub(super) fn interrupt(&self, tasks: &Tasks) {
        if let Some(ticket) = self.ticket {
            tasks.interrupt(ticket);
        }
    }

    /// Whether the steps must run again although they succeeded. They looked in new places, and what
    /// they read there may have changed while nobody was watching it.
    pub(super) fn needs_confirming(&mut self, report: &Result<Report>, steps: &Steps) -> bool {
        let has_succeeded = |report: &Report| report.steps.values().all(|it| it.error.is_none());
        self.is_next_confirming = report.as_ref().is_ok_and(has_succeeded)
            && self
                .watched
                .take()
                .is_some_and(|before| before != steps.watched());
        self.is_next_confirming
    }

    /// Records the failures of a run, and returns the cells whose steps have failed or recovered.
    pub(super) fn record(
        &mut self,
        report: Result<Report>,
        steps: &Steps,
        dependencies: &Dependencies,
    ) -> Vec<Target> {
        let mut failures = BTreeMap::new();
        match report {
            Ok(report) => {
                let outcomes = report.steps.into_iter();
                failures.extend(outcomes.filter_map(|(name, it)| Some((name, it.error?))));
            }
            Err(error) => {
                let names = steps.graph().names().into_iter();
                failures.extend(names.map(|name| (name, error.clone())));
            }
        }
        let has_turned = |step: &String| failures.get(step) != self.failures.get(step);
        let mut concerned = Vec::new();
        for (cell, before) in &dependencies.steps_before {
            if !dependencies.trails_steps(cell) && before.iter().any(has_turned) {
                concerned.push(Target::Cell(cell.clone()));
            }
        }
        self.failures = failures;
        concerned
    }

    /// The error of a step whose outputs `cell` reads.
    pub(super) fn failure_before(
        &self,
        cell: &CellName,
        dependencies: &Dependencies,
    ) -> Option<&Error> {
        let mut steps = dependencies.steps_before.get(cell)?.iter();
        steps.find_map(|step| self.failures.get(step))
    }
}
