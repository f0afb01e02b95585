//! Brings one step up to date.

use std::path::PathBuf;
use std::sync::atomic::Ordering;

use super::content::{Files, Seen};
use super::disk::Cost;
use super::execute::Execution;
use super::record::Record;
use super::sight::Sight;
use super::stale::{Survey, survey};
use super::view::Cells;
use super::{Outcome, Request, Steps, interrupted, publish, verify};
use crate::error::Result;
use crate::view::backend::Composition;

impl Steps {
    pub(super) fn survey(&self, sight: &Sight, composition: &Composition) -> Result<Survey> {
        let record = Record::load(&self.workspace.record(&sight.node().name))?;
        survey(sight, &self.mode, composition, record)
    }

    /// Runs the step if it is stale, and gives the outputs that changed too.
    pub(super) fn update(
        &self,
        sight: &Sight,
        request: Request<'_>,
    ) -> Result<(Outcome, Vec<PathBuf>)> {
        let name = &sight.node().name;
        let Survey {
            reason,
            mut now,
            was_slow,
        } = self.survey(sight, request.composition)?;
        let Some(reason) = reason else {
            if was_slow {
                now.save(&self.workspace.record(name))?;
            }
            let mut watch = self.watch.lock();
            watch.wrote(sight, &now.outputs);
            watch.observed(sight, now);
            return Ok((
                Outcome::new(false, "it is up to date".into(), None),
                Vec::new(),
            ));
        };
        self.watch.lock().observed(sight, now.clone());
        if let Err(error) =
            publish::check_places(sight).and_then(|()| verify::inputs(sight, &now.inputs))
        {
            return Ok((Outcome::new(false, reason, Some(error)), Vec::new()));
        }
        (request.log)(name, &format!("running, because {reason}"));
        now.reason.clone_from(&reason);
        Ok(match self.execute(sight, now, request) {
            Ok(changed) => (Outcome::new(true, reason, None), changed),
            Err(error) => (Outcome::new(true, reason, Some(error)), Vec::new()),
        })
    }

    fn execute(
        &self,
        sight: &Sight,
        mut record: Record,
        request: Request<'_>,
    ) -> Result<Vec<PathBuf>> {
        let (name, repo) = (&sight.node().name, &sight.repo.disk);
        let scratch = self.workspace.scratch(name)?;
        let cells = Cells::new(sight.step(), request.composition, &self.configured_cells);
        let execution = Execution::run(sight, cells, &scratch, request)?;
        execution.observe(sight, &self.mode, &mut record);
        // After a failure too: the mend may be in any file that it looked at.
        self.watch.lock().observed(sight, record.clone());
        let staged = execution.verdict(sight)?;
        if request.cancel.load(Ordering::Relaxed) {
            return Err(interrupted());
        }
        publish::check_places(sight)?;
        let present = sight.outputs(repo, &record.outputs, &Cost::default());
        // Nobody may ask about these writes until they are known as our own.
        let mut watch = self.watch.lock();
        let changed = publish::publish(
            sight,
            &execution.stage,
            &scratch.journal(),
            &staged,
            &present,
        )?;
        watch.published(sight, &staged);
        drop(watch);
        let unsigned = |(path, seen): (_, Seen)| (path, Seen::unsigned(seen.content));
        record.outputs = Files::from_iter(staged.into_iter().map(unsigned));
        record.save(&self.workspace.record(name))?;
        Ok(changed)
    }
}
