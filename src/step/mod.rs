//! Steps: commands that generate files, run again exactly when what they observed has changed.
//!
//! `schedule` takes the `graph` in order. For each step, `stale` compares its `record` with the
//! repository. If they differ, `execute` runs it in a traced `view`, and `publish` moves its
//! outputs into place.

mod content;
mod disk;
mod environment;
mod execute;
mod graph;
mod mode;
mod process;
mod publish;
mod record;
mod rounds;
mod runner;
mod schedule;
mod sight;
mod stale;
mod verify;
mod view;
mod watch;
mod workspace;

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

pub(crate) use graph::{Graph, Names};

use crate::config::CellName;
use crate::config::{Config, FilesystemMode, Patterns};
use crate::error::{Error, Result};
use crate::sys::dirs;
use crate::view::backend::Composition;
use mode::Mode;
use sight::{Repo, Sight};
use watch::Watch;
use workspace::Workspace;

/// The steps of one repository under one configuration.
pub(crate) struct Steps {
    repo: PathBuf,
    graph: Arc<Graph>,
    mode: Mode,
    exclude: Patterns,
    configured_cells: BTreeSet<CellName>,
    workspace: Workspace,
    watch: Mutex<Watch>,
}

/// What a run needs from its caller.
#[derive(Clone, Copy)]
pub(crate) struct Request<'a> {
    /// These steps, and those that they need, run if they are stale.
    pub(crate) steps: &'a Names,
    /// Must hold [`Graph::cells`] of those steps.
    pub(crate) composition: &'a Composition,
    /// Once set, commands are killed, nothing more is published, and the run returns an error.
    pub(crate) cancel: &'a AtomicBool,
    /// Gets a step's name and a line: why it starts, or something that it printed.
    pub(crate) log: &'a (dyn Fn(&str, &str) + Sync),
}

/// What a run did.
#[derive(Default)]
pub(crate) struct Report {
    pub(crate) steps: BTreeMap<String, Outcome>,
    /// The declared outputs whose content in the repository is new.
    pub(crate) changed: Vec<PathBuf>,
}

/// What became of one step.
pub(crate) struct Outcome {
    pub(crate) ran: bool,
    pub(crate) reason: String,
    /// Why it failed or could not start. It names the step.
    pub(crate) error: Option<Error>,
}

impl Outcome {
    fn new(ran: bool, reason: String, error: Option<Error>) -> Self {
        Self { ran, reason, error }
    }

    fn unable(error: Error) -> Self {
        let reason = error.to_string().lines().next().unwrap_or_default().into();
        Self::new(false, reason, Some(error))
    }

    fn skipped(failed: &str) -> Self {
        Self::unable(Error::failure(format!(
            "it needs step `{failed}`, which failed"
        )))
    }

    /// Names the step in its error.
    fn of(self, step: &str) -> Self {
        let error = self
            .error
            .map(|error| error.about(format_args!("step `{step}`")));
        Self { error, ..self }
    }
}

/// Where a step stands, found without running anything.
pub(crate) enum Standing {
    /// It would run, for this reason.
    Stale(String),
    /// It is up to date, and last ran for this reason.
    Fresh(String),
}

impl Steps {
    /// Validates the graph. It runs nothing and writes nothing. `repo` is a canonical path.
    pub(crate) fn open(repo: &Path, config: &Config) -> Result<Self> {
        let graph = Graph::new(config)?;
        Ok(Self {
            repo: repo.to_owned(),
            mode: Mode {
                name: config
                    .filesystem_mode
                    .unwrap_or(FilesystemMode::RealAndPipGraph),
                graph: (0..graph.nodes.len()).collect(),
            },
            graph: Arc::new(graph),
            exclude: config.exclude.clone(),
            configured_cells: config.cells.keys().cloned().collect(),
            workspace: Workspace::new(repo, &dirs::data()?),
            watch: Mutex::default(),
        })
    }

    /// Sets the filesystem mode for a run of only these steps.
    pub(crate) fn set_mode(&mut self, name: FilesystemMode, steps: &Names) {
        self.mode.name = name;
        // The other modes record the whole graph, so that a later run of all steps finds no change.
        if name == FilesystemMode::RealAndPipGraph {
            self.mode.graph = self.graph.before(self.graph.ids(steps));
        }
    }

    pub(crate) fn graph(&self) -> &Graph {
        &self.graph
    }

    /// Blocks until the steps are up to date or have failed; a failed step is in the report, and
    /// is no error here. Another process that runs this repository's steps is waited for.
    pub(crate) fn run(&self, request: Request<'_>) -> Result<Report> {
        let ids = self.graph.before(self.graph.ids(request.steps));
        if ids.is_empty() {
            return Ok(Report::default());
        }
        let _lock = self
            .workspace
            .lock(request.cancel)?
            .ok_or_else(interrupted)?;
        let (repo, changed) = (self.open_repo()?, Mutex::new(Vec::new()));
        let is_cancelled = || request.cancel.load(Ordering::Relaxed);
        let outcomes = schedule::schedule(&self.graph, &ids, |id| {
            if is_cancelled() {
                return Outcome::unable(interrupted());
            }
            let updated = self.update(&self.sight(&repo, id), request);
            updated.map_or_else(Outcome::unable, |(outcome, outputs)| {
                changed.lock().extend(outputs);
                outcome
            })
        });
        if is_cancelled() {
            let mut cut_short = outcomes.into_values().filter(|outcome| outcome.ran);
            return Err(cut_short.find_map(|o| o.error).unwrap_or_else(interrupted));
        }
        let named = |(id, outcome): (graph::Id, _)| (self.graph.nodes[id].name.clone(), outcome);
        Ok(Report {
            steps: outcomes.into_iter().map(named).collect(),
            changed: changed.into_inner(),
        })
    }

    /// Compares one step with its record, as if the steps before it were up to date.
    pub(crate) fn standing(&self, name: &str, composition: &Composition) -> Result<Standing> {
        let sight = self.sight(&self.open_repo()?, self.graph.id(name)?);
        let survey = self.survey(&sight, composition)?;
        Ok(survey
            .reason
            .map_or(Standing::Fresh(survey.now.reason), Standing::Stale))
    }

    /// The steps that a change to `path`, or below it, may have made stale; see
    /// [`Graph::downstream`] for those that follow. What a step observed beyond its declared inputs
    /// counts once `run` has been asked for that step. The writes of `run` itself affect nothing.
    pub(crate) fn affected_by(&self, path: &Path) -> Names {
        let ids = self.watch.lock().affected_by(&self.graph, &self.mode, path);
        self.graph.names_of(ids)
    }

    /// Where such changes can happen: paths that need not exist, each with whether all that lies
    /// below it counts too. If not, its own entries do. Ask again after each run.
    pub(crate) fn watched(&self) -> BTreeMap<PathBuf, bool> {
        self.watch.lock().watched(&self.graph)
    }

    fn open_repo(&self) -> Result<Arc<Repo>> {
        Repo::new(&self.repo, &self.exclude, self.workspace.data()).map(Arc::new)
    }

    fn sight(&self, repo: &Arc<Repo>, id: graph::Id) -> Sight {
        let (repo, graph) = (repo.clone(), self.graph.clone());
        Sight { repo, graph, id }
    }
}

fn interrupted() -> Error {
    Error::failure("the run was interrupted")
        .hint("unfinished steps left their outputs as they were; run again")
}
