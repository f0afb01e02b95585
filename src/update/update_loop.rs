//! The loop itself. It tells the scheduler what happens, and does what follows from that.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::mpsc;

use super::build::{Built, CellBuild};
use super::catalog::Catalog;
use super::evaluation_batch::Evaluated;
use super::evaluations::Evaluations;
use super::explanation::describe_change;
use super::handle::{Handle, Hold, Request};
use super::job::blocking;
use super::pending_changes::PendingChanges;
use super::planner::{Planner, TargetNotes};
use super::scanner::{Findings, ROLLBACK_PREFIX, Scanner, Scope};
use super::scheduler::{Round, Scheduler, Ticket, Urgency};
use super::served::{Served, Step};
use super::step_runs::StepRuns;
use super::switcher::{Switch, Switcher, discovered_in, flush};
use super::target::{Cause, Changes, Target};
use super::tasks::{Done, Tasks};
use super::watch::{Router, Watcher};
use super::{debounce, input_roots};
use crate::cell::history::{History, Owner};
use crate::cell::source::Sources;
use crate::config::CellName;
use crate::error::{Error, Result};
use crate::nix::Nix;
use crate::nix::evaluate::{Answer, Found};
use crate::policy::SystemState;
use crate::step;
use crate::view::backend::Backend;
use crate::view::state::{StateMachine, Status};

const MOUNTED: &str = "mounted";
/// Further callers wait for room.
const MAX_QUEUED_REQUESTS: usize = 256;
/// How often in a row a cell is evaluated again because its derivation was collected.
const MAX_COLLECTIONS: u32 = 5;
/// With more tasks than this, their results are taken in batches.
const MANY_TASKS: usize = 32;

pub(super) struct UpdateLoop {
    catalog: Catalog,
    scanner: Scanner,
    evaluations: Evaluations,
    scheduler: Scheduler<Built>,
    tasks: Tasks,
    steps: StepRuns,
    switcher: Switcher,
    notes: BTreeMap<Target, TargetNotes>,
    /// What is odd about the set of cells.
    warnings: Vec<String>,
    handle: Handle,
    requests: mpsc::Receiver<Request>,
    /// The requests that are answered once there is nothing left to do.
    waiting: Vec<Request>,
    /// Last, so that a temporary history outlives all that lies in it.
    _owner: Arc<Owner>,
}

impl UpdateLoop {
    pub(super) fn open(
        mut catalog: Catalog,
        history: History,
        owner: Arc<Owner>,
        states: StateMachine,
    ) -> Result<Self> {
        raise_open_file_limit();
        let (repo, placement) = (
            catalog.options.repo.clone(),
            catalog.options.placement.clone(),
        );
        let served = Served::load(placement.clone(), history.clone())?;
        catalog.set_discovered(discovered_in(&served));
        let changes = Arc::new(PendingChanges::new(states));
        let watcher = Arc::new(Watcher::start(Router::new(&repo, Arc::clone(&changes)))?);
        let (sender, requests) = mpsc::channel(MAX_QUEUED_REQUESTS);
        let handle = Handle {
            changes,
            shown: Arc::default(),
            requests: sender,
        };
        let mut scheduler = Scheduler::new(served.recipes());
        if served.log.rollback.is_none() {
            let round = scheduler.next_number();
            for name in catalog.cells.keys() {
                scheduler.begin(&Target::Cell(name.clone()), round, MOUNTED, Urgency::Normal);
            }
        }
        let unbuilt = unbuilt(&catalog, &scheduler, &served);
        let inspector = Arc::clone(&watcher.router().inspector);
        let update_loop = Self {
            evaluations: Evaluations::load(&history)?,
            switcher: Switcher::open(
                served,
                &catalog,
                &unbuilt,
                handle.clone(),
                Arc::clone(&watcher),
            )?,
            scanner: Scanner {
                watcher,
                sources: Arc::new(Sources::new(&repo)?.seen_at(&placement.sources(&repo))),
                findings: Findings::default(),
            },
            tasks: Tasks::new(
                Nix::new(&repo),
                handle.changes.events.clone(),
                inspector,
                history,
            ),
            catalog,
            scheduler,
            steps: StepRuns::default(),
            notes: BTreeMap::new(),
            warnings: Vec::new(),
            handle,
            requests,
            waiting: Vec::new(),
            _owner: owner,
        };
        update_loop.scanner.mark(update_loop.all_targets(), MOUNTED);
        update_loop.publish();
        Ok(update_loop)
    }

    pub(super) fn handle(&self) -> Handle {
        self.handle.clone()
    }

    pub(super) fn watcher(&self) -> Arc<Watcher> {
        Arc::clone(&self.scanner.watcher)
    }

    pub(super) async fn run(&mut self, backend: Arc<dyn Backend>) {
        self.take_up().await;
        // The first round read the configuration before anything was watched.
        if self.catalog.reload().await {
            self.scanner
                .mark(self.all_targets(), "the configuration changed");
        }
        loop {
            let started = Instant::now();
            self.advance(&backend).await;
            let cost = started.elapsed();
            let interrupting = self
                .dirty()
                .iter()
                .any(|it| self.scheduler.is_evaluating(it));
            let deadline = debounce::deadline(
                &self.handle.changes,
                &self.catalog.options.repo,
                interrupting,
            );
            if deadline.is_some_and(|deadline| deadline <= Instant::now()) {
                self.take_up().await;
                continue;
            }
            tokio::select! {
                () = sleep_until(deadline) => self.scanner.watcher.drain(),
                () = self.handle.changes.wake.notified() => {}
                Some(request) = self.requests.recv() => self.receive(request, &backend).await,
                first = self.tasks.next() => self.finish_tasks(first, cost).await,
            }
        }
    }

    /// Does all that can be done without waiting for anything.
    async fn advance(&mut self, backend: &Arc<dyn Backend>) {
        while self.catalog.error.is_none() {
            let dirty = self.dirty();
            let has_listed = self.conclude_discovery(&dirty).await;
            if !has_listed && !self.planner().start_work(&dirty) {
                break;
            }
        }
        let mut wanted = self.scheduler.wanted_tickets();
        wanted.extend(self.steps.ticket);
        self.tasks.retain(&wanted);
        self.publish();
        while self.switch(backend).await {}
        if self.catalog.error.is_some() || self.scheduler.is_idle() {
            self.rest(backend).await;
        }
    }

    /// Turns the pending changes into a round.
    async fn take_up(&mut self) {
        self.scanner.watcher.drain();
        let mut changes = self.handle.changes.take();
        // A name that the layout refused may be allowed now.
        let has_failed =
            self.catalog.error.is_some() || self.scheduler.result(&Target::Config).is_some();
        if let Some(cause) = changes
            .get(&Target::Layout)
            .filter(|it| it.path.is_some() && has_failed)
        {
            let cause = cause.clone();
            changes.entry(Target::Config).or_insert(cause);
        }
        if changes.contains_key(&Target::Config) {
            self.reload().await;
        }
        self.switcher.is_layout_stale |=
            changes.contains_key(&Target::Config) || changes.contains_key(&Target::Layout);
        let watched_before = self.scanner.findings.watch_digests.clone();
        if !self.switcher.is_rolled_back() {
            self.scan(Scope::Everything).await;
        } else if !self.end_rollback(&mut changes).await {
            return;
        }
        for (target, digest) in &self.scanner.findings.watch_digests {
            if watched_before
                .get(target)
                .is_some_and(|before| before != digest)
            {
                changes
                    .entry(target.clone())
                    .or_insert_with(|| Cause::new("a watched file changed"));
            }
        }
        let doubts = self.add_stale_evaluations(&mut changes);
        self.evaluations.mark_taken_up();
        for target in self
            .scanner
            .router()
            .with_followers(changes.keys().cloned().collect())
        {
            changes
                .entry(target)
                .or_insert_with(|| Cause::new("its inputs changed"));
        }
        let round = self.scheduler.next_number();
        self.tasks.begin_round();
        for (target, cause) in &changes {
            self.begin(target, round, cause);
        }
        self.begin_in_background(doubts, round);
        let reason = changes
            .get(&Target::Config)
            .map_or("added", |cause| &cause.reason);
        self.reconcile(round, reason);
    }

    /// Adds the targets that the scan found out of date, and returns those that only may be.
    fn add_stale_evaluations(&self, changes: &mut Changes) -> Changes {
        let mut doubts = Changes::new();
        for (target, evaluation) in self.evaluations.iter() {
            let Some(staleness) = evaluation.new_staleness() else {
                continue;
            };
            let cause = Cause::new(describe_change(
                &self.catalog.options.repo,
                &staleness.subject,
            ));
            match changes.get_mut(target) {
                Some(known) if known.reason == MOUNTED => known.reason = cause.reason,
                Some(_) => {}
                None if staleness.is_certain => {
                    changes.insert(target.clone(), cause);
                }
                None => {
                    doubts.insert(target.clone(), cause);
                }
            }
        }
        doubts
    }

    fn begin(&mut self, target: &Target, round: Round, cause: &Cause) {
        let is_defined = match target {
            Target::Config => true,
            Target::Cell(name) => self.catalog.cells.contains_key(name),
            Target::Steps => self.catalog.runs_steps(),
            Target::StepInput => return self.steps.interrupt(&self.tasks),
            Target::Source(name) => {
                self.notes
                    .entry(Target::Cell(name.clone()))
                    .or_default()
                    .source_round = round;
                return;
            }
            Target::Layout | Target::Scan => false,
        };
        if !is_defined
            || (!cause.forced
                && !self.scheduler.is_in_background(target)
                && self.is_evaluating_present(target))
        {
            return;
        }
        if cause.forced {
            self.evaluations.expire(target);
            self.notes.entry(target.clone()).or_default().refresh = true;
            self.tasks.nix.forget_settings();
            if let Some(name) = target.cell() {
                self.scanner.sources.distrust(name);
            }
            if *target == Target::Steps {
                self.steps.interrupt(&self.tasks);
            }
        }
        // A start with nothing changed is no update.
        if let Some(name) = target.cell()
            && (cause.reason != MOUNTED || self.evaluations.cause(name).is_none())
        {
            self.evaluations.set_cause(name, &cause.reason);
        }
        self.notes.entry(target.clone()).or_default().evaluating = None;
        let urgency = if cause.forced {
            Urgency::Restart
        } else {
            Urgency::Normal
        };
        self.scheduler.begin(target, round, &cause.reason, urgency);
    }

    /// Evaluates `doubts`, and the cells that have them as inputs, with their gates open.
    fn begin_in_background(&mut self, doubts: Changes, round: Round) {
        for (doubted, cause) in doubts {
            if !self.scheduler.has(&doubted) || self.is_evaluating_present(&doubted) {
                continue;
            }
            for target in self.scanner.router().with_followers(vec![doubted]) {
                self.notes.entry(target.clone()).or_default().evaluating = None;
                self.scheduler
                    .begin(&target, round, &cause.reason, Urgency::Background);
            }
        }
    }

    /// Whether Nix is already evaluating `target` as it is now, as after a save that changed nothing.
    fn is_evaluating_present(&mut self, target: &Target) -> bool {
        let has_inputs = self
            .scanner
            .findings
            .dependencies
            .needs
            .get(target)
            .is_some_and(|it| !it.targets.is_empty());
        let began_in = self
            .notes
            .get(target)
            .and_then(|notes| notes.evaluating.clone());
        !has_inputs
            && self.scheduler.is_evaluating(target)
            && began_in.is_some_and(|began_in| began_in == self.planner().situation(target))
    }

    /// Makes the scheduler's targets those that are defined.
    fn reconcile(&mut self, round: Round, reason: &str) {
        let mut defined: BTreeSet<_> = self
            .catalog
            .cells
            .keys()
            .cloned()
            .map(Target::Cell)
            .collect();
        if self.catalog.runs_steps() {
            defined.insert(Target::Steps);
        }
        let scheduled = self
            .scheduler
            .targets()
            .filter(|it| **it != Target::Config && self.scheduler.has(it));
        let scheduled: BTreeSet<Target> = scheduled.cloned().collect();
        for gone in scheduled.difference(&defined) {
            self.scheduler.remove(gone, round);
            self.notes.remove(gone);
        }
        for added in defined.difference(&scheduled) {
            self.begin(added, round, &Cause::new(reason));
        }
        self.switcher.is_layout_stale |= scheduled != defined;
        self.update_needs();
    }

    fn update_needs(&mut self) {
        let needs = &self.scanner.findings.dependencies.needs;
        for target in Vec::from_iter(self.scheduler.targets().cloned()) {
            self.scheduler
                .set_needs(&target, needs.get(&target).cloned().unwrap_or_default());
        }
    }

    /// Settles the list of cells if that needs no evaluation, and returns whether it did.
    async fn conclude_discovery(&mut self, dirty: &BTreeSet<Target>) -> bool {
        if !self.scheduler.is_evaluable(&Target::Config, dirty) {
            return false;
        }
        let mut error = None;
        if self.catalog.needs_discovery() {
            match self.planner().listed().cloned() {
                None => return false,
                Some(Ok(Found::List { system, packages })) => {
                    let has_changed;
                    (has_changed, error) = self.catalog.discover(&system, &packages);
                    if has_changed {
                        self.scan(Scope::Everything).await;
                        self.reconcile(self.scheduler.round_of(&Target::Config), "discovered");
                        self.mark_stale();
                    }
                }
                Some(other) => error = other.err(),
            }
        }
        self.scheduler
            .conclude(&Target::Config, error.map(|error| error.to_string()));
        let catalog = &self.catalog;
        let is_evaluated = |target: &Target| match target.cell() {
            Some(name) => catalog
                .cells
                .get(name)
                .is_some_and(|cell| cell.source.is_nix()),
            None => catalog.settings.discovers,
        };
        self.evaluations
            .retain(|name| catalog.cells.contains_key(name), is_evaluated);
        let warnings = self.catalog.warnings();
        for warning in warnings.iter().filter(|it| !self.warnings.contains(it)) {
            tracing::warn!("{warning}");
        }
        self.warnings = warnings;
        true
    }

    /// Has the evaluations that a scan found out of date taken up in the next round.
    fn mark_stale(&self) {
        let mut certain = Changes::new();
        let doubts = self.add_stale_evaluations(&mut certain);
        for (target, cause) in certain {
            if !self.scheduler.is_evaluating(&target) {
                self.scanner.router().mark(vec![target], &cause);
            }
        }
        if !doubts.is_empty() {
            self.scanner.mark(vec![Target::Scan], "a file changed");
        }
    }

    async fn reload(&mut self) {
        let before = Arc::clone(&self.catalog.settings.config);
        self.catalog.reload().await;
        if self.catalog.settings.config != before {
            self.steps.interrupt(&self.tasks);
        }
    }

    async fn scan(&mut self, scope: Scope) {
        let layout_inputs = &self.switcher.served.layout_inputs;
        let scanned = self
            .scanner
            .scan(scope, &self.catalog, layout_inputs, &mut self.evaluations);
        if let Err(error) = scanned.await {
            self.catalog.error = Some(error.to_string());
        }
    }

    /// `cost` is how long the loop took over its last turn.
    async fn finish_tasks(&mut self, first: (Ticket, Done), cost: Duration) {
        // A turn takes time in proportion to the cells. One for each cell would be quadratic.
        if self.tasks.count() > MANY_TASKS {
            tokio::time::sleep((cost * 10).min(Duration::from_millis(500))).await;
        }
        let mut evaluated = BTreeSet::new();
        let finished = self.tasks.take_finished();
        // The work may have read a file whose change has yet to be noted.
        self.scanner.watcher.drain();
        let dirty = self.dirty();
        for (ticket, done) in [first].into_iter().chain(finished) {
            match done {
                Done::Evaluated(asked, answers) => {
                    evaluated.extend(self.finish_evaluation(ticket, &asked, answers));
                }
                Done::LookedUp(build, recipe) => {
                    let target = Target::Cell(build.name.clone());
                    if self.scheduler.end_evaluation(&target, ticket) && !dirty.contains(&target) {
                        self.planner().decide(*build, recipe);
                    }
                }
                Done::Built(build, result) => self.finish_build(ticket, &build, result),
                Done::Steps(report) => {
                    let is_wanted = self.scheduler.end_evaluation(&Target::Steps, ticket);
                    self.finish_steps(is_wanted && !dirty.contains(&Target::Steps), report);
                }
            }
        }
        if !evaluated.is_empty() {
            self.scan(Scope::Evaluated(evaluated)).await;
            self.update_needs();
            self.mark_stale();
        }
    }

    /// Keeps the answers that are still wanted, and returns their targets.
    fn finish_evaluation(
        &mut self,
        ticket: Ticket,
        asked: &[Target],
        answers: Result<Vec<Evaluated>>,
    ) -> Vec<Target> {
        let mut wanting: BTreeSet<&Target> = asked.iter().collect();
        wanting.retain(|target| self.scheduler.end_evaluation(target, ticket));
        for target in &wanting {
            let notes = self.notes.entry((*target).clone()).or_default();
            notes.evaluating = None;
            notes.refresh = false;
        }
        let answers = answers.unwrap_or_else(|error| {
            for target in &wanting {
                self.scheduler.decide(target, Err(error.to_string()));
            }
            Vec::new()
        });
        let mut kept = Vec::new();
        for (target, question, answer) in answers {
            let is_new_cell = !asked.contains(&target) && !self.scheduler.has(&target);
            if wanting.contains(&target) || (is_new_cell && wanting.contains(&Target::Config)) {
                self.evaluations.insert(target.clone(), question, answer);
                kept.push(target);
            }
        }
        kept
    }

    fn finish_build(&mut self, ticket: Ticket, build: &CellBuild, result: Result<Box<Built>>) {
        let target = Target::Cell(build.name.clone());
        let is_collected = result.is_err()
            && build
                .derivation
                .as_ref()
                .is_some_and(|it| it.is_collected());
        let result = result.map(|built| (built.record.recipe.clone(), *built));
        if !self
            .scheduler
            .end_build(&target, ticket, result.map_err(|error| error.to_string()))
        {
            return;
        }
        let notes = self.notes.entry(target.clone()).or_default();
        notes.collections = if is_collected {
            notes.collections + 1
        } else {
            0
        };
        if is_collected {
            // Evaluation writes the derivation again.
            self.evaluations.expire(&target);
            if notes.collections <= MAX_COLLECTIONS {
                self.scanner
                    .mark(vec![target], "its derivation was collected as garbage");
            }
        }
    }

    /// `is_wanted` says that nothing has outdated the run.
    fn finish_steps(&mut self, is_wanted: bool, report: Result<step::Report>) {
        const REASON: &str = "steps ran";
        self.steps.ticket = None;
        for output in report.iter().flat_map(|report| &report.changed) {
            self.scanner.router().changed(output);
        }
        // They may have looked in new places.
        self.scanner.mark(vec![Target::Scan], REASON);
        if !is_wanted {
            return;
        }
        let steps = &self.catalog.settings.steps;
        if self.steps.needs_confirming(&report, steps) {
            return self.scanner.mark(vec![Target::Steps], REASON);
        }
        let concerned = self
            .steps
            .record(report, steps, &self.scanner.findings.dependencies);
        self.scanner.mark(concerned, REASON);
        let error = self.steps.failures.values().next().map(ToString::to_string);
        self.scheduler.conclude(&Target::Steps, error);
    }

    /// Shows the groups that are due and the present layout. Returns whether there was any.
    async fn switch(&mut self, backend: &Arc<dyn Backend>) -> bool {
        let mut due = self.scheduler.due(&self.dirty());
        due.retain(|_| self.catalog.error.is_none());
        if due.is_empty() && !std::mem::take(&mut self.switcher.is_layout_stale) {
            return false;
        }
        let mut next = self.switcher.served.clone();
        let mut changed = Vec::new();
        for (name, built) in due
            .into_iter()
            .filter_map(|(it, built)| Some((it.cell()?, built)))
        {
            changed.push(name.clone());
            match built {
                Some(built) => next.cells.insert(name.clone(), built.clone()),
                None => next.cells.remove(name),
            };
        }
        let step = if changed.is_empty() {
            Step::Stay
        } else {
            Step::Advance {
                changed: changed.clone(),
                keep: self.catalog.settings.config.keep_generations.get(),
            }
        };
        let switch = Switch {
            unbuilt: unbuilt(&self.catalog, &self.scheduler, &self.switcher.served),
            changed: changed.clone(),
            next,
            step,
        };
        let error = match self.switcher.switch(switch, &self.catalog, backend).await {
            Ok(true) => None,
            Ok(false) => return true,
            Err(error) => Some(error.to_string()),
        };
        if changed.is_empty() && error.is_some() {
            self.switcher.served.layout_error.clone_from(&error);
        }
        for name in changed {
            self.scheduler.switched(&Target::Cell(name), error.clone());
        }
        self.publish();
        flush(backend).await;
        true
    }

    async fn receive(&mut self, request: Request, backend: &Arc<dyn Backend>) {
        self.scanner.watcher.drain();
        if let Request::Rollback(number, reply) = request {
            // The caller may have gone.
            let _ = reply.send(self.roll_back(number, backend).await);
            return;
        }
        self.waiting.retain(|request| !request.is_abandoned());
        self.waiting.push(request);
        // A client that waits has finished writing, so skip the debounce delay.
        if self.handle.changes.span().is_some() {
            self.take_up().await;
        }
        if self.handle.is_held() || self.switcher.is_rolled_back() {
            return;
        }
        // Where a change could have gone unnoticed, only a new evaluation can tell.
        let mut doubts = Changes::new();
        for (target, _) in self
            .evaluations
            .iter()
            .filter(|(_, it)| it.answer.trace.incomplete)
        {
            doubts.insert(target.clone(), Cause::new("a command is waiting"));
        }
        for target in doubts.keys() {
            self.evaluations.expire(target);
            self.notes.entry(target.clone()).or_default().evaluating = None;
        }
        let round = self.scheduler.next_number();
        self.begin_in_background(doubts, round);
    }

    /// Answers those who wait, and tidies up.
    async fn rest(&mut self, backend: &Arc<dyn Backend>) {
        self.save_evaluations().await;
        let changes = Arc::clone(&self.handle.changes);
        let states = changes.at_rest();
        let (mut settled, mut held) = (Vec::new(), Vec::new());
        for request in std::mem::take(&mut self.waiting) {
            match (request, &states) {
                (Request::Wait(reply), Some(states)) => settled.push((reply, states.clone())),
                (Request::Hold(reply), _) if changes.try_hold() => {
                    held.push((reply, Hold(Arc::clone(&changes))));
                }
                (Request::Renew(cell, paths, reply), Some(_)) => {
                    let renewed = self.renew(&cell, &paths, backend).await;
                    if renewed == Ok(false) {
                        self.waiting.push(Request::Renew(cell, paths, reply));
                    } else {
                        let _ = reply.send(renewed.map(|_| ()));
                    }
                }
                (other, _) => self.waiting.push(other),
            }
        }
        if !settled.is_empty() || !held.is_empty() {
            flush(backend).await;
        }
        // A caller that has gone needs no answer, and its hold ends here.
        for (reply, states) in settled {
            let _ = reply.send(states);
        }
        for (reply, hold) in held {
            let _ = reply.send(hold);
        }
        self.switcher.sweep().await;
    }

    /// Both are only caches, so a failure costs no more than an evaluation or a download.
    async fn save_evaluations(&mut self) {
        let Some(stored) = self.evaluations.take_unsaved() else {
            return;
        };
        let mut derivations = Vec::new();
        for (_, evaluation) in self.evaluations.iter() {
            if let Answer {
                result: Ok(Found::Derivation(derivation)),
                ..
            } = &evaluation.answer
            {
                derivations.push(derivation.clone());
            }
        }
        let has_failures = self
            .evaluations
            .iter()
            .any(|(_, it)| it.answer.result.is_err());
        let history = self.switcher.served.history.clone();
        let save = move || {
            stored.write(&history)?;
            // A flake that fails now still needs its inputs once it is fixed.
            if has_failures {
                return Ok(());
            }
            input_roots::update(&history, &derivations)
        };
        if let Err(error) = blocking(save).await {
            tracing::warn!("cannot keep what Nix evaluated: {error}");
        }
    }

    /// Returns whether that was done, which it is not if the cell is saved meanwhile.
    async fn renew(
        &mut self,
        cell: &CellName,
        paths: &[PathBuf],
        backend: &Arc<dyn Backend>,
    ) -> Result<bool> {
        self.handle.check_not_held()?;
        let unbuilt = unbuilt(&self.catalog, &self.scheduler, &self.switcher.served);
        let Some(switch) = self.switcher.renewal(cell, paths, unbuilt).await? else {
            return Ok(true);
        };
        let switched = self.switcher.switch(switch, &self.catalog, backend).await;
        self.publish();
        switched
    }

    async fn roll_back(&mut self, number: Option<u64>, backend: &Arc<dyn Backend>) -> Result<u64> {
        self.handle.check_not_held()?;
        // Earlier changes must not end the rollback.
        self.take_up().await;
        let (number, next, changed) = self.switcher.restore(number).await?;
        let discovered = self.catalog.set_discovered(discovered_in(&next));
        self.save_evaluations().await;
        self.scan(Scope::ForRollback).await;
        let files = self.scanner.findings.rollback_digest.clone();
        let switch = Switch {
            next,
            changed,
            unbuilt: Vec::new(),
            step: Step::Return { number, files },
        };
        let switched = self.switcher.switch(switch, &self.catalog, backend).await;
        if switched == Ok(true) {
            self.scheduler.reset(self.switcher.served.recipes());
            self.catalog.error = None;
            self.steps.failures.clear();
            self.steps.interrupt(&self.tasks);
        } else {
            self.catalog.set_discovered(discovered);
            self.scan(Scope::Everything).await;
            self.mark_stale();
        }
        self.publish();
        flush(backend).await;
        if !switched? {
            return Err(
                Error::failure("a watched file changed during the rollback").hint("run it again")
            );
        }
        Ok(number)
    }

    /// Ends the standing rollback if `changes` are real, and then makes them cover every cell.
    async fn end_rollback(&mut self, changes: &mut Changes) -> bool {
        self.scan(Scope::ForRollback).await;
        let now = self.scanner.findings.rollback_digest.clone();
        let then = self.switcher.served.log.rollback.as_ref();
        if then.is_some_and(|digest| !digest.starts_with(ROLLBACK_PREFIX)) {
            // Version 0.1 made this digest in a way that cannot be repeated.
            self.switcher.set_rollback(now.clone()).await;
        }
        let is_meant =
            changes.contains_key(&Target::StepInput) || changes.values().any(|it| it.forced);
        if !is_meant && now == self.switcher.served.log.rollback {
            return false;
        }
        self.switcher.set_rollback(None).await;
        // The rollback has set aside whatever was wrong with the configuration.
        if !changes.contains_key(&Target::Config) {
            self.reload().await;
            self.scan(Scope::Everything).await;
        }
        for target in self.all_targets() {
            changes
                .entry(target)
                .or_insert_with(|| Cause::new("the rollback ended"));
        }
        true
    }

    /// Shows the scheduler's states.
    fn publish(&self) {
        let mut statuses = self.scheduler.statuses();
        let mut overall = [Target::Config, Target::Steps]
            .map(|it| statuses.remove(&it).unwrap_or_default())
            .to_vec();
        let mut cells = BTreeMap::new();
        for (target, mut status) in statuses {
            if let Target::Cell(name) = target {
                self.complete_status(&name, &mut status);
                cells.insert(name, status);
            }
        }
        let served = &self.switcher.served;
        if let Some(error) = &served.layout_error {
            overall.push(Status::default());
            overall[2].fail(error);
        }
        let rank = |it: &Status| (!it.state.is_updating(), it.state != SystemState::Error);
        let mut config = overall.into_iter().min_by_key(rank).unwrap_or_default();
        if let Some(error) = &self.catalog.error {
            config.fail(error);
        }
        config.warnings.clone_from(&self.warnings);
        {
            let mut shown = self.handle.shown.lock();
            shown.rolled_back = self.switcher.is_rolled_back();
            shown.steps_off =
                !self.catalog.runs_steps() && !self.catalog.settings.config.steps.is_empty();
        }
        self.handle.changes.publish(|states| {
            states.layout_pending &= self.switcher.is_layout_stale;
            states.generation = served.log.current;
            states.config = config;
            states.cells = cells;
        });
    }

    /// Adds what the scheduler does not know about a cell.
    fn complete_status(&self, name: &CellName, status: &mut Status) {
        let failed_step = self
            .steps
            .failure_before(name, &self.scanner.findings.dependencies);
        if let Some(error) = &self.catalog.error {
            status.fail(error);
        } else if let Some(error) = failed_step.filter(|_| status.state == SystemState::Settled) {
            status.fail(error.to_string());
        }
        if let Some(Built { record, .. }) = self.switcher.served.cells.get(name) {
            status.store_path = Some(record.store_path.clone());
            // A record from version 0.1 names the output only if that is what is served.
            let is_from_nix = record.source.is_none();
            status.nix_output = record
                .output
                .clone()
                .or(status.store_path.clone().filter(|_| is_from_nix));
            status.warnings.clone_from(&record.warnings);
        }
        let evaluation = self.evaluations.get(&Target::Cell(name.clone()));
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

    fn planner(&mut self) -> Planner<'_> {
        self.tasks.nix_timeout = self.catalog.settings.config.nix_timeout();
        Planner {
            catalog: &self.catalog,
            scanner: &self.scanner,
            evaluations: &self.evaluations,
            served: &self.switcher.served,
            scheduler: &mut self.scheduler,
            tasks: &mut self.tasks,
            steps: &mut self.steps,
            notes: &mut self.notes,
        }
    }

    /// The targets that have changed again, and will be taken up soon.
    fn dirty(&self) -> BTreeSet<Target> {
        self.handle.changes.changed()
    }

    fn all_targets(&self) -> Vec<Target> {
        let cells = self.catalog.cells.keys().cloned().map(Target::Cell);
        let scheduled = self.scheduler.targets().cloned();
        cells
            .chain(scheduled)
            .chain([Target::Config, Target::Steps])
            .collect()
    }
}

/// The cells that the mount has, though there is no content for them yet.
fn unbuilt(catalog: &Catalog, scheduler: &Scheduler<Built>, served: &Served) -> Vec<CellName> {
    let is_unbuilt = |name: &&CellName| {
        !served.cells.contains_key(*name) && scheduler.has(&Target::Cell((*name).clone()))
    };
    catalog.cells.keys().filter(is_unbuilt).cloned().collect()
}

async fn sleep_until(deadline: Option<Instant>) {
    match deadline {
        Some(deadline) => tokio::time::sleep_until(deadline.into()).await,
        None => std::future::pending().await,
    }
}

/// Each cell holds a few descriptors, and the usual soft limit of 1024 is only there for `select`.
fn raise_open_file_limit() {
    use rustix::process::{Resource, getrlimit, setrlimit};
    const WANTED: u64 = 1 << 16;
    let mut limit = getrlimit(Resource::Nofile);
    if limit.current.is_some_and(|current| current < WANTED) {
        limit.current = Some(limit.maximum.map_or(WANTED, |maximum| maximum.min(WANTED)));
        // Without it, only very many cells fail, and they say why.
        let _ = setrlimit(Resource::Nofile, limit);
    }
}
