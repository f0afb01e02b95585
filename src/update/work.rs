//! What is known and what is under way for each target, and what a finished task changes in that.

use std::collections::{BTreeMap, BTreeSet};

use super::build::{Built, CellBuild};
use super::catalog::Catalog;
use super::deployed::Deployed;
use super::digest::digest_of;
use super::evaluation_batch::Evaluated;
use super::evaluations::Evaluations;
use super::scanner::Scanner;
use super::scheduler::{Round, Scheduler, TaskId};
use super::step_runs::StepRuns;
use super::target::Target;
use super::tasks::Tasks;
use crate::config::CellName;
use crate::error::Result;
use crate::step;

/// How often in a row a cell is evaluated again because its derivation was collected.
const MAX_COLLECTIONS: u32 = 5;

/// What the loop remembers about a target from one round to the next.
#[derive(Default)]
pub(super) struct TargetNotes {
    /// What had changed when its present evaluation began. The same again need not restart it.
    pub(super) evaluating: Option<String>,
    /// Whether its next evaluation fetches unpinned flakes again.
    pub(super) refresh: bool,
    /// The round in which its patches or snapshot last changed.
    pub(super) source_round: Round,
    /// How often in a row the garbage collector took its derivation before the build began.
    collections: u32,
}

pub(super) struct Work {
    pub(super) evaluations: Evaluations,
    pub(super) scheduler: Scheduler<Built>,
    pub(super) tasks: Tasks,
    pub(super) steps: StepRuns,
    pub(super) notes: BTreeMap<Target, TargetNotes>,
}

impl Work {
    pub(super) fn notes_of(&mut self, target: &Target) -> &mut TargetNotes {
        self.notes.entry(target.clone()).or_default()
    }

    /// A digest of all that decides whether `target` has to be evaluated again, as things stand.
    pub(super) fn situation(
        &self,
        target: &Target,
        catalog: &Catalog,
        scanner: &Scanner,
    ) -> String {
        let evaluation = self.evaluations.get(target);
        let staleness = evaluation.and_then(|it| it.staleness.as_ref());
        let watched = scanner.findings.watch_digests.get(target);
        let stale = staleness.map(|it| &it.digest);
        digest_of(&(&catalog.settings.digest, watched, stale))
    }

    /// The cells that the mount has, though there is no content for them yet.
    pub(super) fn unbuilt(&self, catalog: &Catalog, deployed: &Deployed) -> Vec<CellName> {
        let is_unbuilt = |name: &&CellName| {
            !deployed.cells.contains_key(*name)
                && self.scheduler.has(&Target::Cell((*name).clone()))
        };
        catalog.cells.keys().filter(is_unbuilt).cloned().collect()
    }

    /// Stops the tasks whose results nothing wants any more.
    pub(super) fn stop_unwanted(&mut self) {
        let mut wanted = self.scheduler.wanted_tickets();
        wanted.extend(self.steps.ticket);
        self.tasks.retain(&wanted);
    }

    /// Tells the scheduler what the last scan found each target to need.
    pub(super) fn update_needs(&mut self, scanner: &Scanner) {
        let needs = &scanner.findings.dependencies.needs;
        for target in Vec::from_iter(self.scheduler.targets().cloned()) {
            let own = needs.get(&target).cloned().unwrap_or_default();
            self.scheduler.set_needs(&target, own);
        }
    }

    /// Keeps the answers that are still wanted, and returns their targets.
    pub(super) fn finish_evaluation(
        &mut self,
        ticket: TaskId,
        asked: &[Target],
        answers: Result<Vec<Evaluated>>,
    ) -> Vec<Target> {
        let asked: BTreeSet<&Target> = asked.iter().collect();
        let mut wanting = asked.clone();
        wanting.retain(|target| self.scheduler.end_evaluation(target, ticket));
        for target in &wanting {
            let notes = self.notes_of(target);
            notes.evaluating = None;
            notes.refresh = false;
            if let Err(error) = &answers {
                self.scheduler.decide(target, Err(error.to_string()));
            }
        }
        let mut kept = Vec::new();
        for (target, question, answer) in answers.unwrap_or_default() {
            let is_new_cell = !asked.contains(&target) && !self.scheduler.has(&target);
            if wanting.contains(&target) || (is_new_cell && wanting.contains(&Target::Config)) {
                self.evaluations.insert(target.clone(), question, answer);
                kept.push(target);
            }
        }
        kept
    }

    pub(super) fn finish_build(
        &mut self,
        ticket: TaskId,
        build: &CellBuild,
        result: Result<Box<Built>>,
        scanner: &Scanner,
    ) {
        let target = Target::Cell(build.name.clone());
        let derivation = build.derivation.as_ref();
        let is_collected = result.is_err() && derivation.is_some_and(|it| it.is_collected());
        let result = result
            .map(|built| (built.record.recipe.clone(), *built))
            .map_err(|error| error.to_string());
        if !self.scheduler.end_build(&target, ticket, result) {
            return;
        }
        if !is_collected {
            self.notes_of(&target).collections = 0;
            return;
        }
        // Evaluation writes the derivation again.
        self.evaluations.expire(&target);
        let notes = self.notes_of(&target);
        notes.collections += 1;
        if notes.collections <= MAX_COLLECTIONS {
            scanner.mark(vec![target], "its derivation was collected as garbage");
        }
    }

    /// `is_dirty` says that an input of the steps has changed again.
    pub(super) fn finish_steps(
        &mut self,
        ticket: TaskId,
        is_dirty: bool,
        report: Result<step::Report>,
        catalog: &Catalog,
        scanner: &Scanner,
    ) {
        const REASON: &str = "steps ran";
        let is_wanted = self.scheduler.end_evaluation(&Target::Steps, ticket) && !is_dirty;
        self.steps.ticket = None;
        for output in report.iter().flat_map(|report| &report.changed) {
            scanner.router().changed(output);
        }
        // They may have looked in new places.
        scanner.mark(vec![Target::Scan], REASON);
        if !is_wanted {
            return;
        }
        let steps = &catalog.settings.steps;
        if self.steps.needs_confirming(&report, steps) {
            return scanner.mark(vec![Target::Steps], REASON);
        }
        let dependencies = &scanner.findings.dependencies;
        scanner.mark(self.steps.record(report, steps, dependencies), REASON);
        let error = self.steps.failures.values().next().map(ToString::to_string);
        self.scheduler.conclude(&Target::Steps, error);
    }
}
