//! What a cell depends on, and which change began its last update, for `turnkey why`.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::atomic::AtomicBool;

use serde::Serialize;

use super::evaluations::Evaluations;
use super::event::Event;
use super::once::build_cells;
use super::settings::inputs_of;
use super::target::{Target, from_repo};
use crate::cell::history::History;
use crate::cell::source::patch;
use crate::config::{self, Cell, CellName, Config, Source};
use crate::error::Result;
use crate::nix::observe::{Aspect, FileKind, Observation, Value};
use crate::sys::secrets;

#[derive(Serialize)]
pub(crate) struct Explanation {
    /// What began its last update, if it has ever been mounted.
    pub(crate) reason: Option<String>,
    pub(crate) depends_on: BTreeSet<Dependency>,
    /// Why the list may be too long or too short.
    pub(crate) doubt: Option<String>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub(crate) struct Dependency {
    /// From the repository's root if it lies below that. For some kinds it is a name or a URL.
    pub(crate) path: String,
    pub(crate) kind: &'static str,
}

/// Explains a cell from what `history` has stored. If that knows nothing of it, the cell is built.
pub(crate) fn explain(
    repo: &Path,
    history: Option<History>,
    name: &CellName,
    cancel: &AtomicBool,
    listener: impl FnMut(Event),
) -> Result<Explanation> {
    let config = Config::load(repo)?;
    let cell = config.cells.get(name).cloned().unwrap_or_default();
    let target = Target::Cell(name.clone());
    let mut evaluations = history
        .as_ref()
        .map(Evaluations::load)
        .transpose()?
        .unwrap_or_default();
    let reason = evaluations.cause(name).map(str::to_owned);
    if cell.source.is_nix() && evaluations.get(&target).is_none() {
        let outcome = build_cells(repo, &[name.clone()].into(), cancel, listener)?;
        evaluations = Evaluations::load(&outcome.history)?;
    }
    let mut depends_on = declared(repo, &config, name, &cell)?;
    let evaluation = evaluations.get(&target).filter(|_| cell.source.is_nix());
    if let Some(evaluation) = evaluation {
        let observations = evaluation.observations();
        let is_telling = |it: &&Observation| it.subject.aspect != Aspect::Kind;
        let known = observations
            .iter()
            .filter(is_telling)
            .flat_map(|it| it.subject.path.ancestors());
        let known: BTreeSet<&Path> = known.collect();
        for observation in observations {
            let subject = &observation.subject;
            // That a file exists goes without saying if it was read.
            let is_implied = !is_telling(&observation) && known.contains(&*subject.path);
            let is_noise = subject.is_of_git() && matches!(observation.value, Value::Kind(_));
            if !is_implied && !is_noise {
                depends_on.insert(observed(repo, observation));
            }
        }
    }
    Ok(Explanation {
        reason,
        depends_on,
        doubt: evaluation.and_then(|it| it.answer.trace.doubt.clone()),
    })
}

/// What the configuration says that a cell is made from.
fn declared(
    repo: &Path,
    config: &Config,
    name: &CellName,
    cell: &Cell,
) -> Result<BTreeSet<Dependency>> {
    let mut dependencies = BTreeSet::new();
    let mut add = |kind, path: &str| {
        let path = secrets::hide(path).into_owned();
        dependencies.insert(Dependency { path, kind });
    };
    add("configuration", config::FILE_NAME);
    match &cell.source {
        Source::Flake { installable } => add("flake", installable),
        Source::Archive { location, .. } => add("archive", location),
        Source::Git { url, .. } => add("repository", url),
        Source::Path { path, .. } => add("tree", path),
        Source::Lockfile { file } => add("lockfile", &file.to_string()),
        Source::Discovered | Source::Nix { .. } => {}
    }
    for input in inputs_of(cell) {
        add("cell", input.as_str());
    }
    for path in patch::paths(repo, name, cell)? {
        add("patch", &path.to_string_lossy());
    }
    if let Some(file) = &cell.build_file {
        add("content", &file.to_string());
    }
    if cell.source.is_nix() {
        for pattern in config
            .watch
            .texts()
            .chain(cell.watch.iter().flat_map(|it| it.texts()))
        {
            add("watch", &pattern);
        }
    }
    Ok(dependencies)
}

fn observed(repo: &Path, observation: &Observation) -> Dependency {
    let subject = &observation.subject;
    let kind = match (subject.aspect, &observation.value) {
        (_, Value::Kind(FileKind::Absent)) => "absent",
        (_, Value::Link(_)) => "link",
        (Aspect::Kind, _) => "exists",
        (Aspect::Content, _) => "content",
        (Aspect::Listing, _) => "listing",
        (Aspect::Tree, _) => "tree",
        (Aspect::Head | Aspect::Dirty | Aspect::Refs, _) => "commit",
        (Aspect::Variable, _) => "variable",
    };
    let path = match subject.path.to_str() {
        _ if subject.path == repo => ".".to_owned(),
        Some("") => "*".to_owned(),
        _ => from_repo(repo, &subject.path)
            .to_string_lossy()
            .into_owned(),
    };
    Dependency { path, kind }
}
