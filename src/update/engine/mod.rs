//! The loop itself. It owns the [`Board`], feeds it what happens, and does what it says.

mod discover;
mod evaluate;
mod intake;
mod plan;
mod steps;
mod switch;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Instant;

use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::board::{Board, Ticket};
use super::build::{Built, Order};
use super::handle::{Handle, Hold, Request};
use super::job::{Job, Running, blocking};
use super::ledger::{Cause, Target};
use super::served::Served;
use super::settings::Settings;
use super::watch::{Hashes, Router, Survey, Watcher};
use super::{Options, debounce};
use crate::cell::history::Owner;
use crate::cell::source::Sources;
use crate::config::Cell;
use crate::config::CellName;
use crate::error::Result;
use crate::nix::{Derivation, Nix};
use crate::policy::{MountPolicy, SystemState};
use crate::sys::memory;
use crate::view::backend::Backend;
use crate::view::state::Status;

pub(super) struct Engine {
    options: Options,
    policy: Arc<MountPolicy>,
    pub(super) handle: Handle,
    pub(super) router: Arc<Router>,
    requests: mpsc::UnboundedReceiver<Request>,
    pub(super) watcher: Arc<Watcher>,
    nix: Nix,
    sources: Arc<Sources>,

    /// The last configuration that was good.
    settings: Settings,
    /// What is wrong with the present one. Nothing starts or switches meanwhile.
    broken: Option<String>,
    /// If set, only these cells and their inputs are built.
    only: Option<BTreeSet<CellName>>,
    discovery: discover::Discovery,
    cells: BTreeMap<CellName, Cell>,
    survey: Survey,
    /// Counts the surveys.
    epoch: u64,
    hashes: Hashes,
    memos: BTreeMap<CellName, Memo>,
    steps: steps::Progress,

    board: Board<Built>,
    served: Served,
    layout_stale: bool,
    needs_sweep: bool,
    tasks: JoinSet<(Ticket, Done)>,
    running: HashMap<Ticket, Running>,
    turns: Arc<tokio::sync::Semaphore>,
    /// Requests that are answered once there is nothing left to do.
    waiting: Vec<Request>,
    /// Last, so that a temporary history outlives all that lies in it.
    pub(super) owner: Arc<Owner>,
}

/// What is remembered about a cell from one round to the next.
#[derive(Default)]
struct Memo {
    /// Nix's answer, and a digest of what it was asked.
    evaluated: Option<(String, Result<Derivation>)>,
    /// The survey after its patches or snapshot last changed.
    source_epoch: u64,
    /// How often in a row the garbage collector took its derivation before the build began.
    losses: u32,
}

/// The result of a task.
enum Done {
    Evaluated(evaluate::Evaluated),
    LookedUp(Box<Order>, Result<String>),
    Built(CellName, Result<Box<Built>>, bool),
    Steps(Result<crate::step::Report>),
}

impl Engine {
    pub(super) async fn run(&mut self, backend: Arc<dyn Backend>) {
        self.take_up().await;
        self.confirm_settings().await;
        loop {
            self.advance(&backend).await;
            let interrupting = self
                .dirty()
                .iter()
                .any(|target| self.board.is_evaluating(target));
            let deadline =
                debounce::deadline(&self.handle.ledger, &self.options.repo, interrupting);
            if deadline.is_some_and(|deadline| deadline <= Instant::now()) {
                self.take_up().await;
                continue;
            }
            let timer = async {
                match deadline {
                    Some(deadline) => tokio::time::sleep_until(deadline.into()).await,
                    None => std::future::pending().await,
                }
            };
            tokio::select! {
                () = timer => self.watcher.drain(),
                () = self.handle.ledger.bell.notified() => {}
                Some(request) = self.requests.recv() => self.receive(request, &backend).await,
                Some(joined) = self.tasks.join_next() => match joined {
                    Ok((ticket, done)) => self.finish(ticket, done),
                    Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
                    Err(_cancelled) => {}
                },
            }
        }
    }

    /// Does all that can be done without waiting for anything.
    async fn advance(&mut self, backend: &Arc<dyn Backend>) {
        while self.broken.is_none() && self.start_work() {}
        self.running
            .retain(|ticket, _| self.board.wants(*ticket) || self.steps.ticket == Some(*ticket));
        self.publish();
        while self.switch(backend).await {}
        if self.broken.is_some() || self.board.is_idle() {
            self.rest(backend).await;
        }
    }

    async fn receive(&mut self, request: Request, backend: &Arc<dyn Backend>) {
        self.watcher.drain();
        match request {
            Request::Rollback(number, reply) => {
                drop(reply.send(self.roll_back(number, backend).await))
            }
            other => {
                self.waiting.retain(|request| !request.is_abandoned());
                self.waiting.push(other);
                // Whoever waits has finished saving.
                if self.handle.ledger.span().is_some() {
                    self.take_up().await;
                }
            }
        }
    }

    fn finish(&mut self, ticket: Ticket, done: Done) {
        // The work may have read a file whose change has yet to be noted.
        self.watcher.drain();
        let wanting = self.board.evaluated(ticket, &self.dirty());
        match done {
            Done::Evaluated(evaluated) => self.accept(ticket, &wanting, evaluated),
            Done::LookedUp(order, recipe) if !wanting.is_empty() => self.decide(*order, recipe),
            Done::LookedUp(..) => {}
            Done::Built(name, result, lost) => self.finish_build(ticket, &name, result, lost),
            Done::Steps(report) => self.finish_steps(!wanting.is_empty(), report),
        }
    }

    /// Answers those who wait, and tidies up.
    async fn rest(&mut self, backend: &Arc<dyn Backend>) {
        let ledger = Arc::clone(&self.handle.ledger);
        let mut answers = Vec::new();
        let (mut held, states) = (Vec::new(), ledger.at_rest());
        for request in std::mem::take(&mut self.waiting) {
            match (request, &states) {
                (Request::Wait(reply), Some(states)) => answers.push((reply, states.clone())),
                (Request::Hold(reply), _) if ledger.try_hold() => {
                    held.push((reply, Hold(Arc::clone(&ledger))))
                }
                (Request::Renew(cell, paths, reply), Some(_)) => {
                    match self.renew(&cell, &paths, backend).await {
                        Ok(false) => self.waiting.push(Request::Renew(cell, paths, reply)),
                        done => drop(reply.send(done.map(drop))),
                    }
                }
                (other, _) => self.waiting.push(other),
            }
        }
        if !answers.is_empty() || !held.is_empty() {
            flush(backend).await;
        }
        answers
            .into_iter()
            .for_each(|(reply, states)| drop(reply.send(states)));
        held.into_iter()
            .for_each(|(reply, hold)| drop(reply.send(hold)));
        if std::mem::take(&mut self.needs_sweep) {
            let history = self.served.history.clone();
            if let Err(error) = blocking(move || history.sweep()).await {
                tracing::warn!("cannot remove old generations: {error}");
            }
            memory::return_free();
        }
    }

    /// Shows the board's states.
    fn publish(&self) {
        let status = |target: &Target| {
            let mut status = self.board.status(target);
            self.broken.iter().for_each(|error| status.fail(error));
            status
        };
        let cell = |target: &Target| {
            let Target::Cell(name) = target else {
                return None;
            };
            let mut status = status(target);
            if let (Some(error), SystemState::Settled) =
                (self.failed_step_before(name), status.state)
            {
                status.fail(error.to_string());
            }
            if let Some(Built { record, .. }) = self.served.cells.get(name) {
                status.store_path = Some(record.store_path.clone());
                if status.state == SystemState::Settled && !record.warnings.is_empty() {
                    status.reason = Some(format!("warning: {}", record.warnings.join("; ")));
                }
            }
            Some((name.clone(), status))
        };
        let mut layout = Status::default();
        self.served
            .layout_error
            .iter()
            .for_each(|error| layout.fail(error));
        let rank = |status: &Status| {
            (
                !status.state.is_updating(),
                status.state != SystemState::Error,
            )
        };
        let config = [status(&Target::Config), status(&Target::Steps), layout]
            .into_iter()
            .min_by_key(rank);
        self.handle.shown.lock().rolled_back = self.served.log.rollback.is_some();
        self.handle.ledger.publish(|states| {
            states.layout_pending &= self.layout_stale;
            states.generation = self.served.log.current;
            states.config = config.unwrap_or_default();
            states.cells = self.board.targets().filter_map(cell).collect();
        });
    }

    fn dirty(&self) -> BTreeSet<Target> {
        self.handle.ledger.changed()
    }

    fn mark(&self, targets: Vec<Target>, reason: &str) {
        self.handle
            .ledger
            .mark(self.router.with_followers(targets), &Cause::new(reason));
    }

    fn job(&self, cell: Option<&CellName>) -> Job {
        let patience = self.settings.config.nix_timeout();
        Job::new(
            &self.nix,
            patience,
            &self.handle.ledger.events,
            cell,
            &self.survey.skip,
        )
    }

    /// Runs `work` for as long as the board wants `ticket`.
    fn spawn<F>(&mut self, ticket: Ticket, cell: Option<&CellName>, work: impl FnOnce(Job) -> F)
    where
        F: Future<Output = Done> + Send + 'static,
    {
        let job = self.job(cell);
        let (cancel, work) = (Arc::clone(&job.cancel), work(job));
        let task = self.tasks.spawn(async move { (ticket, work.await) });
        self.running.insert(ticket, Running { cancel, task });
    }
}

async fn flush(backend: &Arc<dyn Backend>) {
    let backend = Arc::clone(backend);
    if let Err(error) = tokio::task::spawn_blocking(move || backend.flush()).await {
        tracing::error!("cannot bring the view up to date: {error}");
    }
}
