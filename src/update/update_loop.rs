//! The loop itself. It waits for changes, requests and finished tasks, and passes each to its part.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::mpsc;

use super::catalog::Catalog;
use super::debounce;
use super::deployed::{Deployed, LogChange};
use super::evaluations::Evaluations;
use super::handle::{Handle, Request};
use super::pending_changes::PendingChanges;
use super::planner::Planner;
use super::publisher::Publisher;
use super::round::OpenRound;
use super::scan::{Findings, ROLLBACK_PREFIX, Scope};
use super::scanner::Scanner;
use super::scheduler::{Round, Scheduler, TaskId, Urgency};
use super::step_runs::StepRuns;
use super::switcher::{Switch, Switcher, flush};
use super::target::{Cause, Changes, MOUNTED, Target};
use super::tasks::{Done, Tasks};
use super::waiters::Waiters;
use super::watch::{Router, Watcher};
use super::work::Work;
use crate::cell::history::{History, Owner};
use crate::cell::source::Sources;
use crate::config::CellName;
use crate::error::{Error, Result};
use crate::nix::Nix;
use crate::nix::evaluate::Found;
use crate::view::backend::Backend;
use crate::view::state::StateMachine;

/// Further callers wait for room.
const MAX_QUEUED_REQUESTS: usize = 256;
/// With more tasks than this, their results are taken in batches.
const MANY_TASKS: usize = 32;

pub(super) struct UpdateLoop {
    catalog: Catalog,
    scanner: Scanner,
    work: Work,
    switcher: Switcher,
    handle: Handle,
    requests: mpsc::Receiver<Request>,
    waiters: Waiters,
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
        let repo = catalog.options.repo.clone();
        let placement = catalog.options.placement.clone();
        let deployed = Deployed::load(placement.clone(), history.clone())?;
        catalog.set_discovered(deployed.discovered());
        let changes = Arc::new(PendingChanges::new(states));
        let watcher = Arc::new(Watcher::start(Router::new(&repo, Arc::clone(&changes)))?);
        let (sender, requests) = mpsc::channel(MAX_QUEUED_REQUESTS);
        let handle = Handle {
            changes,
            shown: Arc::default(),
            requests: sender,
        };
        let mut scheduler = Scheduler::new(deployed.recipes());
        if deployed.log.rollback.is_none() {
            let round = scheduler.next_number();
            for name in catalog.cells.keys() {
                scheduler.begin(&Target::Cell(name.clone()), round, MOUNTED, Urgency::Normal);
            }
        }
        let inspector = Arc::clone(&watcher.router().inspector);
        let events = handle.changes.events.clone();
        let work = Work {
            evaluations: Evaluations::load(&history)?,
            tasks: Tasks::new(Nix::new(&repo), events, inspector, history),
            scheduler,
            steps: StepRuns::default(),
            notes: BTreeMap::new(),
        };
        let unbuilt = work.unbuilt(&catalog, &deployed);
        let scanner = Scanner {
            watcher: Arc::clone(&watcher),
            sources: Arc::new(Sources::new(&repo)?.seen_at(&placement.sources(&repo))),
            findings: Findings::default(),
        };
        let update_loop = Self {
            switcher: Switcher::open(deployed, &catalog, &unbuilt, handle.clone(), watcher)?,
            catalog,
            scanner,
            work,
            handle,
            requests,
            waiters: Waiters::default(),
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
        self.start_round().await;
        // The first round read the configuration before anything was watched.
        if self.catalog.reload().await {
            self.scanner
                .mark(self.all_targets(), "the configuration changed");
        }
        loop {
            let started = Instant::now();
            self.advance(&backend).await;
            let cost = started.elapsed();
            let scheduler = &self.work.scheduler;
            let interrupting = self.dirty().iter().any(|it| scheduler.is_evaluating(it));
            let repo = &self.catalog.options.repo;
            let deadline = debounce::deadline(&self.handle.changes, repo, interrupting);
            if deadline.is_some_and(|deadline| deadline <= Instant::now()) {
                self.start_round().await;
                continue;
            }
            tokio::select! {
                () = sleep_until(deadline) => self.scanner.watcher.drain(),
                () = self.handle.changes.wake.notified() => {}
                Some(request) = self.requests.recv() => self.receive(request, &backend).await,
                first = self.work.tasks.next() => self.finish_tasks(first, cost).await,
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
        self.work.stop_unwanted();
        self.publish();
        while self.switch(backend).await {}
        if self.catalog.error.is_some() || self.work.scheduler.is_idle() {
            self.rest(backend).await;
        }
    }

    /// Turns the pending changes into a round.
    async fn start_round(&mut self) {
        self.scanner.watcher.drain();
        let mut changes = self.handle.changes.take();
        // A name that the layout refused may be allowed now.
        let has_failed =
            self.catalog.error.is_some() || self.work.scheduler.result(&Target::Config).is_some();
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
        let of_config = changes.get(&Target::Config);
        let reason = of_config.map_or("added", |cause| &cause.reason).to_owned();
        let number = self.work.scheduler.next_number();
        let mut round = self.round(number);
        round.add_changes(changes);
        self.switcher.is_layout_stale |= round.reconcile(&reason);
    }

    /// Settles the list of cells if that needs no evaluation, and returns whether it did.
    async fn conclude_discovery(&mut self, dirty: &BTreeSet<Target>) -> bool {
        if !self.work.scheduler.is_evaluable(&Target::Config, dirty) {
            return false;
        }
        let mut error = None;
        if self.catalog.needs_discovery() {
            match self.planner().listed().cloned() {
                None => return false,
                Some(Ok(Found::List { system, packages })) => {
                    let (has_changed, refusal) = self.catalog.discover(&system, &packages);
                    error = refusal;
                    if has_changed {
                        self.scan(Scope::Everything).await;
                        let number = self.work.scheduler.round_of(&Target::Config);
                        self.switcher.is_layout_stale |= self.round(number).reconcile("discovered");
                        self.mark_stale();
                    }
                }
                Some(other) => error = other.err(),
            }
        }
        self.work
            .scheduler
            .conclude(&Target::Config, error.map(|error| error.to_string()));
        let catalog = &self.catalog;
        let exists = |name: &CellName| catalog.cells.contains_key(name);
        self.work
            .evaluations
            .retain(exists, |target| catalog.is_evaluated(target));
        self.catalog.update_warnings();
        true
    }

    /// Has the evaluations that a scan found out of date taken up in the next round.
    fn mark_stale(&self) {
        let mut certain = Changes::new();
        let doubts = self
            .work
            .evaluations
            .add_stale(&self.catalog.options.repo, &mut certain);
        for (target, cause) in certain {
            if !self.work.scheduler.is_evaluating(&target) {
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
            self.work.steps.interrupt(&self.work.tasks);
        }
    }

    async fn scan(&mut self, scope: Scope) {
        let layout_inputs = &self.switcher.deployed.layout_inputs;
        let scanned = self.scanner.scan(
            scope,
            &self.catalog,
            layout_inputs,
            &mut self.work.evaluations,
        );
        if let Err(error) = scanned.await {
            self.catalog.error = Some(error.to_string());
        }
    }

    /// `cost` is how long the loop took over its last turn.
    async fn finish_tasks(&mut self, first: (TaskId, Done), cost: Duration) {
        // A turn takes time in proportion to the cells. One for each cell would be quadratic.
        if self.work.tasks.count() > MANY_TASKS {
            tokio::time::sleep((cost * 10).min(Duration::from_millis(500))).await;
        }
        let mut evaluated = BTreeSet::new();
        let finished = self.work.tasks.take_finished();
        // The work may have read a file whose change has yet to be noted.
        self.scanner.watcher.drain();
        let dirty = self.dirty();
        for (ticket, done) in [first].into_iter().chain(finished) {
            match done {
                Done::Evaluated(asked, answers) => {
                    evaluated.extend(self.work.finish_evaluation(ticket, &asked, answers));
                }
                Done::LookedUp(build, recipe) => {
                    let target = Target::Cell(build.name.clone());
                    if self.work.scheduler.end_evaluation(&target, ticket)
                        && !dirty.contains(&target)
                    {
                        self.planner().decide(*build, recipe);
                    }
                }
                Done::Built(build, result) => {
                    self.work
                        .finish_build(ticket, &build, result, &self.scanner);
                }
                Done::Steps(report) => {
                    let is_dirty = dirty.contains(&Target::Steps);
                    self.work
                        .finish_steps(ticket, is_dirty, report, &self.catalog, &self.scanner);
                }
            }
        }
        if !evaluated.is_empty() {
            self.scan(Scope::Evaluated(evaluated)).await;
            self.work.update_needs(&self.scanner);
            self.mark_stale();
        }
    }

    /// Shows the groups that are due and the present layout. Returns whether there was any.
    async fn switch(&mut self, backend: &Arc<dyn Backend>) -> bool {
        let mut due = self.work.scheduler.due(&self.dirty());
        due.retain(|_| self.catalog.error.is_none());
        if due.is_empty() && !std::mem::take(&mut self.switcher.is_layout_stale) {
            return false;
        }
        let mut next = self.switcher.deployed.clone();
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
        let log_change = if changed.is_empty() {
            LogChange::Stay
        } else {
            LogChange::Advance {
                changed: changed.clone(),
                keep: self.catalog.settings.config.keep_generations.get(),
            }
        };
        let switch = Switch {
            unbuilt: self.unbuilt(),
            changed: changed.clone(),
            next,
            log_change,
        };
        let error = match self.switcher.switch(switch, &self.catalog, backend).await {
            Ok(true) => None,
            Ok(false) => return true,
            Err(error) => Some(error.to_string()),
        };
        if changed.is_empty() && error.is_some() {
            self.switcher.deployed.layout_error.clone_from(&error);
        }
        for name in changed {
            self.work
                .scheduler
                .switched(&Target::Cell(name), error.clone());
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
        self.waiters.add(request);
        let is_following = !self.handle.is_held() && !self.switcher.is_rolled_back();
        if is_following && self.handle.changes.span().is_none() {
            self.scanner.look_for_unreported_writes().await;
        }
        // A client that waits has finished writing, so skip the debounce delay.
        if self.handle.changes.span().is_some() {
            self.start_round().await;
        }
        if is_following {
            let number = self.work.scheduler.next_number();
            self.round(number).add_unwatchable();
        }
    }

    /// Answers those who wait, and tidies up.
    async fn rest(&mut self, backend: &Arc<dyn Backend>) {
        self.save_evaluations().await;
        for (cell, paths, reply) in self.waiters.take_renewals() {
            let mut renewed = Ok(false);
            if self.handle.changes.at_rest().is_some() {
                renewed = self.renew(&cell, &paths, backend).await;
            }
            if renewed == Ok(false) {
                self.waiters.add(Request::Renew(cell, paths, reply));
            } else {
                // The caller may have gone.
                let _ = reply.send(renewed.map(|_| ()));
            }
        }
        self.waiters.answer(&self.handle.changes, backend).await;
        self.switcher.sweep().await;
    }

    async fn save_evaluations(&mut self) {
        let history = &self.switcher.deployed.history;
        self.work.evaluations.save(history).await;
    }

    /// Returns whether that was done, which it is not if the cell is saved meanwhile.
    async fn renew(
        &mut self,
        cell: &CellName,
        paths: &[PathBuf],
        backend: &Arc<dyn Backend>,
    ) -> Result<bool> {
        self.handle.check_not_held()?;
        let Some(switch) = self.switcher.renewal(cell, paths, self.unbuilt()).await? else {
            return Ok(true);
        };
        let switched = self.switcher.switch(switch, &self.catalog, backend).await;
        self.publish();
        switched
    }

    async fn roll_back(&mut self, number: Option<u64>, backend: &Arc<dyn Backend>) -> Result<u64> {
        self.handle.check_not_held()?;
        // Earlier changes must not end the rollback.
        self.start_round().await;
        let (number, next, changed) = self.switcher.restore(number).await?;
        let discovered = self.catalog.set_discovered(next.discovered());
        self.save_evaluations().await;
        let files = self.rollback_digest().await;
        let switch = Switch {
            next,
            changed,
            unbuilt: Vec::new(),
            log_change: LogChange::Return { number, files },
        };
        let switched = self.switcher.switch(switch, &self.catalog, backend).await;
        if switched == Ok(true) {
            self.work.scheduler.reset(self.switcher.deployed.recipes());
            self.catalog.error = None;
            self.work.steps.failures.clear();
            self.work.steps.interrupt(&self.work.tasks);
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

    /// A digest of all that any cell depends on. A rollback stands for as long as that is the same.
    async fn rollback_digest(&mut self) -> Option<String> {
        self.scan(Scope::ForRollback).await;
        // No Nix runs during a rollback, so what was never evaluated has to watch every file.
        let mut unknown = self.all_targets();
        unknown
            .retain(|it| self.catalog.is_evaluated(it) && self.work.evaluations.get(it).is_none());
        if !unknown.is_empty()
            && let Ok(trace) = self.scanner.observe_repository(&self.catalog).await
        {
            self.work.evaluations.insert_guesses(unknown, trace);
            self.scan(Scope::ForRollback).await;
        }
        self.scanner.findings.rollback_digest.clone()
    }

    /// Ends the standing rollback if `changes` are real, and then makes them cover every cell.
    async fn end_rollback(&mut self, changes: &mut Changes) -> bool {
        let now = self.rollback_digest().await;
        let then = self.switcher.deployed.log.rollback.as_ref();
        if then.is_some_and(|digest| !digest.starts_with(ROLLBACK_PREFIX)) {
            // Version 0.1 made this digest in a way that cannot be repeated.
            self.switcher.set_rollback(now.clone()).await;
        }
        let is_meant =
            changes.contains_key(&Target::StepInput) || changes.values().any(|it| it.forced);
        if !is_meant && now == self.switcher.deployed.log.rollback {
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

    fn publish(&self) {
        let publisher = Publisher {
            catalog: &self.catalog,
            scanner: &self.scanner,
            work: &self.work,
            switcher: &self.switcher,
        };
        publisher.publish(&self.handle);
    }

    fn round(&mut self, number: Round) -> OpenRound<'_> {
        OpenRound {
            number,
            catalog: &self.catalog,
            scanner: &self.scanner,
            work: &mut self.work,
        }
    }

    fn planner(&mut self) -> Planner<'_> {
        self.work.tasks.nix_timeout = self.catalog.settings.config.nix_timeout();
        Planner {
            catalog: &self.catalog,
            scanner: &self.scanner,
            deployed: &self.switcher.deployed,
            work: &mut self.work,
        }
    }

    fn unbuilt(&self) -> Vec<CellName> {
        self.work.unbuilt(&self.catalog, &self.switcher.deployed)
    }

    /// The targets that have changed again, and will be taken up soon.
    fn dirty(&self) -> BTreeSet<Target> {
        self.handle.changes.changed()
    }

    fn all_targets(&self) -> Vec<Target> {
        let cells = self.catalog.cells.keys().cloned().map(Target::Cell);
        let scheduled = self.work.scheduler.targets().cloned();
        cells
            .chain(scheduled)
            .chain([Target::Config, Target::Steps])
            .collect()
    }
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
