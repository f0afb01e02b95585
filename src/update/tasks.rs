//! The work that runs beside the loop. Each piece has a ticket, and stops when that is not wanted.

use std::collections::{BTreeSet, HashMap};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::task::{AbortHandle, JoinError, JoinSet};

use super::build::{Built, CellBuild};
use super::evaluation_batch::{Evaluated, EvaluationBatch};
use super::event::Events;
use super::job::{Job, blocking};
use super::scheduler::TaskId;
use super::target::Target;
use crate::cell::history::History;
use crate::cell::tree::Tree;
use crate::config::CellName;
use crate::error::Result;
use crate::nix::observe::Inspector;
use crate::nix::{self, Nix};
use crate::step;

/// How many cells of one round are fetched or indexed at once, and how many evaluations run.
const PARALLEL_TASKS: usize = 8;

/// The result of a task.
pub(super) enum Done {
    /// The targets that were asked about, and the answers.
    Evaluated(Vec<Target>, Result<Vec<Evaluated>>),
    LookedUp(Box<CellBuild>, Result<String>),
    Built(Box<CellBuild>, Result<Box<Built>>),
    Steps(Result<step::Report>),
}

/// Stops its work when it is dropped.
struct Running {
    cancel: Arc<AtomicBool>,
    task: AbortHandle,
    /// Whether it may end in a Nix build, which should join the others of its round.
    precedes_nix_build: bool,
}

impl Drop for Running {
    fn drop(&mut self) {
        self.cancel.store(true, Ordering::Relaxed);
        self.task.abort();
    }
}

pub(super) struct Tasks {
    pub(super) nix: Nix,
    pub(super) nix_timeout: Duration,
    events: Events,
    inspector: Arc<Inspector>,
    history: History,
    set: JoinSet<(TaskId, Done)>,
    running: HashMap<TaskId, Running>,
    permits: Arc<Semaphore>,
    /// Collects the derivations for the next run of Nix, which starts when every sender is gone.
    next_nix_run: Option<mpsc::Sender<nix::build::Request>>,
}

impl Tasks {
    pub(super) fn new(
        nix: Nix,
        events: Events,
        inspector: Arc<Inspector>,
        history: History,
    ) -> Self {
        Self {
            nix,
            nix_timeout: Duration::MAX,
            events,
            inspector,
            history,
            set: JoinSet::new(),
            running: HashMap::new(),
            permits: Arc::new(Semaphore::new(PARALLEL_TASKS)),
            next_nix_run: None,
        }
    }

    /// Lets the tasks of a new round start without queueing behind those of earlier rounds.
    pub(super) fn begin_round(&mut self) {
        self.permits = Arc::new(Semaphore::new(PARALLEL_TASKS));
        self.next_nix_run = None;
        for running in self.running.values_mut() {
            running.precedes_nix_build = false;
        }
    }

    pub(super) fn count(&self) -> usize {
        self.set.len()
    }

    /// Stops every task but those in `wanted`, and starts the Nix builds that have been collected.
    pub(super) fn retain(&mut self, wanted: &BTreeSet<TaskId>) {
        self.running.retain(|ticket, _| wanted.contains(ticket));
        if !self.running.values().any(|it| it.precedes_nix_build) {
            self.next_nix_run = None;
        }
    }

    /// Asks a task to end early. Its result still arrives.
    pub(super) fn interrupt(&self, ticket: TaskId) {
        if let Some(running) = self.running.get(&ticket) {
            running.cancel.store(true, Ordering::Relaxed);
        }
    }

    /// Waits for a task to end. It never returns if there is none.
    pub(super) async fn next(&mut self) -> (TaskId, Done) {
        loop {
            let Some(joined) = self.set.join_next().await else {
                return std::future::pending().await;
            };
            if let Some(done) = unless_aborted(joined) {
                return done;
            }
        }
    }

    /// The results of all the tasks that have ended.
    pub(super) fn take_finished(&mut self) -> Vec<(TaskId, Done)> {
        let joined = std::iter::from_fn(|| self.set.try_join_next());
        joined.filter_map(unless_aborted).collect()
    }

    pub(super) fn evaluate(&mut self, ticket: TaskId, batch: EvaluationBatch) {
        let (history, permits) = (self.history.clone(), Arc::clone(&self.permits));
        let targets = batch.members.iter().map(|it| it.target.clone()).collect();
        self.spawn(ticket, None, true, async move |job| {
            let _permit = permits.acquire().await;
            Done::Evaluated(
                targets,
                blocking(move || Ok(batch.run(&job, &history))).await,
            )
        });
    }

    /// Finds the recipe of a cell that goes through the embedded store. If it is not there yet,
    /// `provisional` stands for it.
    pub(super) fn look_up(&mut self, ticket: TaskId, build: CellBuild, provisional: String) {
        let (name, permits) = (build.name.clone(), Arc::clone(&self.permits));
        self.spawn(
            ticket,
            Some(&name),
            build.derivation.is_some(),
            async move |job| {
                let _permit = permits.acquire().await;
                let same = build.clone();
                let recipe = blocking(move || same.look_up(&job)).await;
                Done::LookedUp(Box::new(build), recipe.map(|it| it.unwrap_or(provisional)))
            },
        );
    }

    pub(super) fn build(&mut self, ticket: TaskId, build: CellBuild, previous: Option<Arc<Tree>>) {
        let (history, permits) = (self.history.clone(), Arc::clone(&self.permits));
        let nix_run = build.derivation.is_some().then(|| self.join_nix_run());
        let name = build.name.clone();
        self.spawn(ticket, Some(&name), false, async move |job| {
            let result = build
                .clone()
                .run(job, history, nix_run, &permits, previous)
                .await;
            Done::Built(Box::new(build), result.map(Box::new))
        });
    }

    pub(super) fn run_steps(
        &mut self,
        ticket: TaskId,
        run: impl FnOnce(&Job) -> Result<step::Report> + Send + 'static,
    ) {
        self.spawn(ticket, None, false, async move |job| {
            Done::Steps(blocking(move || run(&job)).await)
        });
    }

    fn join_nix_run(&mut self) -> mpsc::Sender<nix::build::Request> {
        if let Some(sender) = &self.next_nix_run {
            return sender.clone();
        }
        let (sender, requests) = mpsc::channel();
        let nix = self.job(None).nix;
        let history = self.history.clone();
        let run = move || {
            let requests: Vec<nix::build::Request> = requests.iter().collect();
            if requests.is_empty() {
                return;
            }
            match history.workdir() {
                Ok(scratch) => nix::build::realise(&nix, scratch.path(), requests),
                Err(error) => {
                    for request in requests {
                        (request.reply)(Err(error.clone()));
                    }
                }
            }
        };
        // If there is no thread, the requests are dropped, and each build reports that.
        let _ = std::thread::Builder::new()
            .name("nix-build".into())
            .spawn(run);
        self.next_nix_run.insert(sender).clone()
    }

    fn job(&self, cell: Option<&CellName>) -> Job {
        Job::new(
            &self.nix,
            self.nix_timeout,
            &self.events,
            &self.inspector,
            cell,
        )
    }

    fn spawn<F>(
        &mut self,
        ticket: TaskId,
        cell: Option<&CellName>,
        precedes_nix_build: bool,
        work: impl FnOnce(Job) -> F,
    ) where
        F: Future<Output = Done> + Send + 'static,
    {
        let job = self.job(cell);
        let cancel = Arc::clone(&job.cancel);
        let work = work(job);
        let task = self.set.spawn(async move { (ticket, work.await) });
        self.running.insert(
            ticket,
            Running {
                cancel,
                task,
                precedes_nix_build,
            },
        );
    }
}

fn unless_aborted<T>(joined: Result<T, JoinError>) -> Option<T> {
    match joined {
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        other => other.ok(),
    }
}
