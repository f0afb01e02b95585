//! Turns what the loop knows into the states that readers and `status` see.

use std::collections::BTreeMap;

use super::build::Built;
use super::catalog::Catalog;
use super::handle::Handle;
use super::scanner::Scanner;
use super::switcher::Switcher;
use super::target::Target;
use super::work::Work;
use crate::config::CellName;
use crate::policy::SystemState;
use crate::view::state::Status;

/// The parts of the loop that decide the states.
pub(super) struct Publisher<'a> {
    pub(super) catalog: &'a Catalog,
    pub(super) scanner: &'a Scanner,
    pub(super) work: &'a Work,
    pub(super) switcher: &'a Switcher,
}

impl Publisher<'_> {
    pub(super) fn publish(&self, handle: &Handle) {
        let mut statuses = self.work.scheduler.statuses();
        let parts = [Target::Config, Target::Steps].map(|it| statuses.remove(&it));
        let config = self.status_of_config(parts.map(Option::unwrap_or_default).to_vec());
        let mut cells = BTreeMap::new();
        for (target, mut status) in statuses {
            if let Target::Cell(name) = target {
                self.complete(&name, &mut status);
                cells.insert(name, status);
            }
        }
        let has_steps = !self.catalog.settings.config.steps.is_empty();
        {
            let mut shown = handle.shown.lock();
            shown.rolled_back = self.switcher.is_rolled_back();
            shown.steps_off = has_steps && !self.catalog.runs_steps();
        }
        handle.changes.publish(|states| {
            states.layout_pending &= self.switcher.is_layout_stale;
            states.generation = self.switcher.deployed.log.current;
            states.config = config;
            states.cells = cells;
        });
    }

    /// One status for all that is not a cell: the most pressing of `parts` and the layout.
    fn status_of_config(&self, mut parts: Vec<Status>) -> Status {
        if let Some(error) = &self.switcher.deployed.layout_error {
            let mut layout = Status::default();
            layout.fail(error);
            parts.push(layout);
        }
        let rank = |it: &Status| (!it.state.is_updating(), it.state != SystemState::Error);
        let mut config = parts.into_iter().min_by_key(rank).unwrap_or_default();
        if let Some(error) = &self.catalog.error {
            config.fail(error);
        }
        config.warnings.clone_from(&self.catalog.warnings);
        config
    }

    /// Adds what the scheduler does not know about a cell.
    fn complete(&self, name: &CellName, status: &mut Status) {
        let dependencies = &self.scanner.findings.dependencies;
        let failed_step = self.work.steps.failure_before(name, dependencies);
        if let Some(error) = &self.catalog.error {
            status.fail(error);
        } else if let Some(error) = failed_step.filter(|_| status.state == SystemState::Settled) {
            status.fail(error.to_string());
        }
        if let Some(Built { record, .. }) = self.switcher.deployed.cells.get(name) {
            status.store_path = Some(record.store_path.clone());
            // A record from version 0.1 names the output only if that is what is served.
            let served_output = record.source.is_none().then(|| record.store_path.clone());
            status.nix_output = record.output.clone().or(served_output);
            status.warnings.clone_from(&record.warnings);
        }
        let evaluation = self.work.evaluations.get(&Target::Cell(name.clone()));
        if let Some(doubt) = evaluation.and_then(|it| it.answer.trace.doubt.as_ref()) {
            status.warnings.push(format!(
                "turnkey cannot tell exactly what it depends on, so it is evaluated again in the background after changes: {doubt}"
            ));
        }
        if status.state == SystemState::Settled
            && status.reason.is_none()
            && !status.warnings.is_empty()
        {
            status.reason = Some(format!("warning: {}", status.warnings.join("; ")));
        }
    }
}
