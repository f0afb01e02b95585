//! Runs the steps while the cells that watch their outputs are Syncing.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::{Done, Engine};
use crate::config::CellName;
use crate::error::{Error, Result};
use crate::step::{Report, Request};
use crate::update::board::Ticket;
use crate::update::job::blocking;
use crate::update::ledger::Target;

#[derive(Default)]
pub(super) struct Progress {
    /// The run that is under way. It is not stopped merely because its outputs concern a cell
    /// that it uses, and the next one waits for it.
    pub(super) ticket: Option<Ticket>,
    pub(super) failed: BTreeMap<String, Error>,
    /// Where the steps were known to look when the run began. `None` for a run that only confirms.
    watched: Option<BTreeMap<PathBuf, bool>>,
    confirming: bool,
}

impl Engine {
    pub(super) fn runs_steps(&self) -> bool {
        self.options.allow_steps && !self.settings.config.steps.is_empty()
    }

    pub(super) fn interrupt_steps(&self) {
        if let Some(running) = self
            .steps
            .ticket
            .and_then(|ticket| self.running.get(&ticket))
        {
            running.cancel.store(true, Ordering::Relaxed);
        }
    }

    pub(super) fn start_steps(&mut self) {
        if self.steps.ticket.is_some() {
            return;
        }
        let steps = Arc::clone(&self.settings.steps);
        let names = steps.graph().names();
        let mut composition = self.served.composition.clone();
        for cell in steps.graph().cells(&names) {
            // Without its cell a step fails. The others still run, and may be what mends the cell.
            match self.latest(&cell) {
                Ok(built) => composition.cells.insert(cell, Arc::clone(&built.tree)),
                Err(_) => composition.cells.remove(&cell),
            };
        }
        let ticket = self.board.number();
        self.board.evaluate(&Target::Steps, ticket);
        self.steps.ticket = Some(ticket);
        self.steps.watched = (!std::mem::take(&mut self.steps.confirming)).then(|| steps.watched());
        self.spawn(ticket, None, async move |job| {
            let run = move || {
                let log = |step: &str, line: &str| job.log(&format!("step {step}: {line}"));
                steps.run(Request {
                    steps: &names,
                    composition: &composition,
                    cancel: &job.cancel,
                    log: &log,
                })
            };
            Done::Steps(blocking(run).await)
        });
    }

    /// `wanted` says that nothing has outdated the run.
    pub(super) fn finish_steps(&mut self, wanted: bool, report: Result<Report>) {
        self.steps.ticket = None;
        report
            .iter()
            .flat_map(|report| &report.changed)
            .for_each(|output| self.router.changed(output));
        // They may have looked at new places.
        self.mark(vec![Target::Survey], "steps ran");
        if !wanted {
            return;
        }
        let all_well = report
            .as_ref()
            .is_ok_and(|report| report.steps.values().all(|outcome| outcome.error.is_none()));
        if all_well
            && self
                .steps
                .watched
                .take()
                .is_some_and(|before| before != self.settings.steps.watched())
        {
            // What they read there may have changed while nobody was watching it.
            self.steps.confirming = true;
            return self.mark(vec![Target::Steps], "steps ran");
        }
        let failed: BTreeMap<String, Error> = match report {
            Ok(report) => report
                .steps
                .into_iter()
                .filter_map(|(name, outcome)| Some((name, outcome.error?)))
                .collect(),
            Err(error) => self
                .settings
                .steps
                .graph()
                .names()
                .into_iter()
                .map(|name| (name, error.clone()))
                .collect(),
        };
        let turned = |step: &String| failed.get(step) != self.steps.failed.get(step);
        let concerned = self
            .survey
            .follows
            .iter()
            .filter(|(cell, steps)| !self.trails_steps(cell) && steps.iter().any(turned));
        self.mark(
            concerned
                .map(|(cell, _)| Target::Cell(cell.clone()))
                .collect(),
            "steps ran",
        );
        self.board.conclude(
            &Target::Steps,
            failed.values().next().map(ToString::to_string),
        );
        self.steps.failed = failed;
    }

    /// Whether steps use `cell`. It is then built even after one has failed, since it may be needed
    /// to mend that, and only its state shows the failure.
    pub(super) fn trails_steps(&self, cell: &CellName) -> bool {
        let ties = self.survey.ties.get(&Target::Cell(cell.clone()));
        ties.is_some_and(|ties| ties.trails_steps)
    }

    /// The error of a step whose outputs `cell` watches.
    pub(super) fn failed_step_before(&self, cell: &CellName) -> Option<Error> {
        self.survey
            .follows
            .get(cell)?
            .iter()
            .find_map(|step| self.steps.failed.get(step))
            .cloned()
    }
}
