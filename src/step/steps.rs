//! The entry point: all the steps of one repository, and what can be asked of them.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use super::graph::{self, Graph, Names, StepId};
use super::mode::Mode;
use super::request::{Outcome, Report, Request, interrupted};
use super::rounds::{self, BuildCells};
use super::runner::Runner;
use super::schedule::schedule;
use super::scope::StepScope;
use super::sources::Sources;
use super::stale::scan_inputs;
use super::watch::ChangeFilter;
use super::workspace::Workspace;
use crate::config::{CellName, Config, FilesystemMode, Patterns};
use crate::error::Result;
use crate::sys::dirs;
use crate::view::backend::Composition;

/// The steps of one repository under one configuration.
pub(crate) struct Steps {
    repo: PathBuf,
    graph: Arc<Graph>,
    mode: Mode,
    exclude: Patterns,
    cells_dir: PathBuf,
    configured_cells: BTreeSet<CellName>,
    workspace: Workspace,
    /// Every write through a mount takes this lock, so nothing slow may happen under it.
    watch: Mutex<ChangeFilter>,
}

/// Whether a step is up to date, found without running anything.
pub(crate) enum Standing {
    /// It would run, for this reason.
    Stale(String),
    /// It is up to date, and last ran for this reason.
    Fresh(String),
}

impl Steps {
    /// Validates the graph. It runs nothing and writes nothing. `repo` is a canonical path.
    pub(crate) fn open(repo: &Path, config: &Config) -> Result<Self> {
        let graph = graph::build(config)?;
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
            cells_dir: config.cells_dir.as_path().to_owned(),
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
        let sources = self.open_sources()?;
        let changed = Mutex::new(Vec::new());
        let outcomes = schedule(&self.graph, &ids, |id| {
            let runner = Runner {
                scope: self.scope(&sources, id),
                mode: &self.mode,
                workspace: &self.workspace,
                watch: &self.watch,
                configured_cells: &self.configured_cells,
                request,
            };
            match runner.update() {
                Ok((outcome, outputs)) => {
                    changed.lock().extend(outputs);
                    outcome
                }
                Err(error) => Outcome::not_started(error),
            }
        });
        if request.is_cancelled() {
            let started = outcomes.into_values().filter(|outcome| outcome.ran);
            let mut errors = started.filter_map(|outcome| outcome.error);
            return Err(errors.next().unwrap_or_else(interrupted));
        }
        let named = |(id, outcome): (StepId, _)| (self.graph.nodes[id].name.clone(), outcome);
        Ok(Report {
            steps: outcomes.into_iter().map(named).collect(),
            changed: changed.into_inner(),
        })
    }

    /// Like [`run`](Self::run), with the cells from `build` instead of the request's.
    pub(crate) fn run_building(
        &self,
        request: Request<'_>,
        build: BuildCells<'_>,
    ) -> Result<BTreeMap<String, Outcome>> {
        rounds::run(&self.graph, request, build, &|request| self.run(request))
    }

    /// Compares one step with its record, as if the steps before it were up to date.
    pub(crate) fn standing(&self, name: &str, composition: &Composition) -> Result<Standing> {
        let scope = self.scope(&self.open_sources()?, self.graph.id(name)?);
        let record = self.workspace.load_record(name)?;
        let scan = scan_inputs(&scope, &self.mode, composition, record)?;
        Ok(match scan.reason {
            Some(reason) => Standing::Stale(reason),
            None => Standing::Fresh(scan.now.reason),
        })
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

    fn open_sources(&self) -> Result<Arc<Sources>> {
        let data = self.workspace.data();
        Sources::open(&self.repo, &self.exclude, &self.cells_dir, data).map(Arc::new)
    }

    fn scope(&self, sources: &Arc<Sources>, id: StepId) -> StepScope {
        StepScope {
            sources: Arc::clone(sources),
            graph: Arc::clone(&self.graph),
            id,
        }
    }
}
