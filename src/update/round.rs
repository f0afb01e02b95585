//! Tells the scheduler which targets a round is about.

use std::collections::BTreeSet;

use super::catalog::Catalog;
use super::scanner::Scanner;
use super::scheduler::{Round, Urgency};
use super::target::{Cause, Changes, MOUNTED, Target};
use super::work::Work;

/// A round that targets are being added to.
pub(super) struct OpenRound<'a> {
    pub(super) number: Round,
    pub(super) catalog: &'a Catalog,
    pub(super) scanner: &'a Scanner,
    pub(super) work: &'a mut Work,
}

impl OpenRound<'_> {
    /// Adds `changes`, the evaluations that the last scan found out of date, and all that follows
    /// from those.
    pub(super) fn add_changes(&mut self, mut changes: Changes) {
        let evaluations = &mut self.work.evaluations;
        let doubts = evaluations.add_stale(&self.catalog.options.repo, &mut changes);
        evaluations.mark_taken_up();
        let direct = changes.keys().cloned().collect();
        for target in self.scanner.router().with_followers(direct) {
            let follows = || Cause::new("its inputs changed");
            changes.entry(target).or_insert_with(follows);
        }
        if changes.keys().any(|target| target.cell().is_some()) || !doubts.is_empty() {
            self.work.tasks.begin_round();
        }
        for (target, cause) in &changes {
            self.add(target, cause);
        }
        self.add_in_background(doubts);
    }

    /// Adds the targets that may have changed unnoticed. Only a new evaluation can tell.
    pub(super) fn add_unwatchable(&mut self) {
        let mut doubts = Changes::new();
        for (target, evaluation) in self.work.evaluations.iter() {
            if evaluation.answer.trace.incomplete {
                doubts.insert(target.clone(), Cause::new("a command is waiting"));
            }
        }
        for target in doubts.keys() {
            self.work.evaluations.expire(target);
            self.work.notes_of(target).evaluating = None;
        }
        self.add_in_background(doubts);
    }

    /// Makes the scheduler's targets those that are defined, and returns whether they changed.
    pub(super) fn reconcile(&mut self, reason: &str) -> bool {
        let cells = self.catalog.cells.keys().cloned();
        let mut defined: BTreeSet<Target> = cells.map(Target::Cell).collect();
        if self.catalog.runs_steps() {
            defined.insert(Target::Steps);
        }
        let scheduler = &self.work.scheduler;
        let stays = |target: &&Target| **target != Target::Config && scheduler.has(target);
        let scheduled: BTreeSet<Target> = scheduler.targets().filter(stays).cloned().collect();
        for gone in scheduled.difference(&defined) {
            self.work.scheduler.remove(gone, self.number);
            self.work.notes.remove(gone);
        }
        for added in defined.difference(&scheduled) {
            self.add(added, &Cause::new(reason));
        }
        self.work.update_needs(self.scanner);
        scheduled != defined
    }

    fn add(&mut self, target: &Target, cause: &Cause) {
        let is_defined = match target {
            Target::Config => true,
            Target::Cell(name) => self.catalog.cells.contains_key(name),
            Target::Steps => self.catalog.runs_steps(),
            Target::StepInput => return self.work.steps.interrupt(&self.work.tasks),
            Target::Source(name) => {
                self.work.notes_of(&Target::Cell(name.clone())).source_round = self.number;
                return;
            }
            Target::Layout | Target::Scan => false,
        };
        if !is_defined {
            return;
        }
        let mut urgency = Urgency::Normal;
        if cause.forced {
            self.distrust(target);
            urgency = Urgency::Restart;
        } else if !self.work.scheduler.is_in_background(target)
            && self.is_evaluating_present(target)
        {
            return;
        }
        // A start with nothing changed is no update.
        if let Some(name) = target.cell()
            && (cause.reason != MOUNTED || self.work.evaluations.cause(name).is_none())
        {
            self.work.evaluations.set_cause(name, &cause.reason);
        }
        self.begin(target, cause, urgency);
    }

    /// Evaluates `doubts`, and the cells that have them as inputs, with their gates open.
    fn add_in_background(&mut self, doubts: Changes) {
        for (doubted, cause) in doubts {
            if !self.work.scheduler.has(&doubted) || self.is_evaluating_present(&doubted) {
                continue;
            }
            for target in self.scanner.router().with_followers(vec![doubted]) {
                self.begin(&target, &cause, Urgency::Background);
            }
        }
    }

    fn begin(&mut self, target: &Target, cause: &Cause, urgency: Urgency) {
        self.work.notes_of(target).evaluating = None;
        let scheduler = &mut self.work.scheduler;
        scheduler.begin(target, self.number, &cause.reason, urgency);
    }

    /// Sets aside all that is remembered about `target`, for `refresh`.
    fn distrust(&mut self, target: &Target) {
        self.work.evaluations.expire(target);
        self.work.notes_of(target).refresh = true;
        self.work.tasks.nix.forget_settings();
        if let Some(name) = target.cell() {
            self.scanner.sources.distrust(name);
        }
        if *target == Target::Steps {
            self.work.steps.interrupt(&self.work.tasks);
        }
    }

    /// Whether Nix is already evaluating `target` as it is now, as after a save that changed nothing.
    fn is_evaluating_present(&self, target: &Target) -> bool {
        let needs = self.scanner.findings.dependencies.needs.get(target);
        let has_inputs = needs.is_some_and(|it| !it.targets.is_empty());
        let notes = self.work.notes.get(target);
        let began_in = notes.and_then(|notes| notes.evaluating.as_ref());
        !has_inputs
            && self.work.scheduler.is_evaluating(target)
            && began_in == Some(&self.work.situation(target, self.catalog, self.scanner))
    }
}
