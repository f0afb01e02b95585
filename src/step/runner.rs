//! Brings one step up to date: checks it, runs it if it is stale, and publishes its outputs.

use std::collections::BTreeSet;
use std::path::PathBuf;

use parking_lot::Mutex;

use super::content::{FileState, Files};
use super::disk::HashedBytes;
use super::execute::Execution;
use super::mode::Mode;
use super::publish::{self, Publication};
use super::record::RunRecord;
use super::request::{Outcome, Request, interrupted};
use super::scope::StepScope;
use super::stale::scan_inputs;
use super::verify;
use super::view::VisibleCells;
use super::watch::ChangeFilter;
use super::workspace::Workspace;
use crate::config::CellName;
use crate::error::Result;

pub(super) struct Runner<'a> {
    pub(super) scope: StepScope,
    pub(super) mode: &'a Mode,
    pub(super) workspace: &'a Workspace,
    pub(super) watch: &'a Mutex<ChangeFilter>,
    pub(super) configured_cells: &'a BTreeSet<CellName>,
    pub(super) request: Request<'a>,
}

impl Runner<'_> {
    /// Runs the step if it is stale. Also returns the outputs that changed.
    pub(super) fn update(&self) -> Result<(Outcome, Vec<PathBuf>)> {
        if self.request.is_cancelled() {
            return Err(interrupted());
        }
        let scope = &self.scope;
        let name = &scope.node().name;
        let last_run = self.workspace.load_record(name)?;
        let scan = scan_inputs(scope, self.mode, self.request.composition, last_run)?;
        let mut record = scan.now;
        let Some(reason) = scan.reason else {
            if scan.was_slow {
                self.workspace.save_record(name, &record)?;
            }
            let outputs = record.outputs.iter();
            let outputs = outputs
                .map(|(path, state)| (path.clone(), state.stat_hash))
                .collect();
            let mut watch = self.watch.lock();
            watch.set_outputs(scope, outputs);
            watch.set_observations(scope, record);
            return Ok((
                Outcome::new(false, "it is up to date".into(), None),
                Vec::new(),
            ));
        };

        self.watch_observations(&record);
        let checked = publish::check_destinations(scope);
        if let Err(error) = checked.and_then(|()| verify::inputs(scope, &record.inputs)) {
            return Ok((Outcome::new(false, reason, Some(error)), Vec::new()));
        }
        (self.request.log)(name, &format!("running, because {reason}"));
        record.reason.clone_from(&reason);
        Ok(match self.execute(record) {
            Ok(changed) => (Outcome::new(true, reason, None), changed),
            Err(error) => (Outcome::new(true, reason, Some(error)), Vec::new()),
        })
    }

    fn execute(&self, mut record: RunRecord) -> Result<Vec<PathBuf>> {
        let scope = &self.scope;
        let name = &scope.node().name;
        let scratch = self.workspace.scratch(name)?;
        let cells = VisibleCells::new(
            scope.step(),
            self.request.composition,
            self.configured_cells,
        );
        let execution = Execution::run(scope, cells, &scratch, self.request)?;
        execution.record_observations(scope, self.mode, &mut record);
        // After a failure too: the fix may be in any file that the step looked at.
        self.watch_observations(&record);
        let staged = execution.outputs(scope)?;
        if self.request.is_cancelled() {
            return Err(interrupted());
        }

        publish::check_destinations(scope)?;
        let present = scope.outputs(
            &scope.sources.disk,
            &record.outputs,
            &HashedBytes::default(),
        );
        let publication = Publication::new(scope, &execution.stage, &staged, &present);
        let changed = publication.publish(&scratch.journal(), self.watch)?;

        let without_stat =
            |(path, state): (_, FileState)| (path, FileState::without_stat(state.content));
        record.outputs = staged.into_iter().map(without_stat).collect::<Files>();
        self.workspace.save_record(name, &record)?;
        Ok(changed)
    }

    fn watch_observations(&self, record: &RunRecord) {
        // A record can be large, so it is copied before the lock is taken.
        let record = record.clone();
        self.watch.lock().set_observations(&self.scope, record);
    }
}
