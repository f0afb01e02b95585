//! Steps: commands that generate files, run again exactly when what they observed has changed.

mod graph;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;

pub(crate) use graph::{Graph, Names};

use crate::backend::Composition;
use crate::config::Config;
use crate::error::{Error, Result};

/// The steps of one repository under one configuration.
pub(crate) struct Steps {
    graph: Graph,
}

/// What a run needs from its caller.
#[derive(Clone, Copy)]
pub(crate) struct Request<'a> {
    /// These steps, and those that they need, run if they are stale.
    pub(crate) steps: &'a Names,
    /// Must hold [`Graph::cells`] of those steps. Its `exclude` is hidden from them.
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
    /// Why it failed, or the error of the step before it that did. It names the step.
    pub(crate) error: Option<Error>,
}

impl Steps {
    /// Validates the graph. It runs nothing and writes nothing. `repo` is a canonical path.
    pub(crate) fn open(_repo: &Path, config: &Config) -> Result<Self> {
        Graph::new(config).map(|graph| Self { graph })
    }

    pub(crate) fn graph(&self) -> &Graph {
        &self.graph
    }

    /// Blocks until the steps are up to date or have failed; a failed step is in the report, and
    /// is no error here. Another process that runs this repository's steps is waited for.
    pub(crate) fn run(&self, _request: Request<'_>) -> Result<Report> {
        Err(Error::failure("this build cannot run steps"))
    }

    /// The steps that a change to `path`, or below it, may have made stale; see
    /// [`Graph::downstream`] for those that follow. What a step observed beyond its declared inputs
    /// counts once `run` has been asked for that step. The writes of `run` itself affect nothing.
    pub(crate) fn affected_by(&self, path: &Path) -> Names {
        self.graph.names_of(self.graph.readers(path))
    }

    /// Where such changes can happen: paths that need not exist, each with whether all that lies
    /// below it counts too. If not, its own entries do. Ask again after each run.
    pub(crate) fn watched(&self) -> BTreeMap<PathBuf, bool> {
        let bases = self.graph.nodes.iter().flat_map(|n| n.step.inputs.bases());
        bases.map(|(base, _)| (base, true)).collect()
    }
}
