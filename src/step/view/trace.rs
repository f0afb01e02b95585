//! What a step did in its view.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use rustix::fs::FileType;

use crate::config::CellName;
use crate::step::content::{Content, PathKey};
use crate::step::graph::{Graph, StepId};

#[derive(Default)]
pub(crate) struct Trace {
    /// The files that it opened, with the stat hashes that they had when it first found them.
    pub(crate) reads: BTreeMap<PathKey, u64>,
    pub(crate) probes: BTreeMap<PathKey, Content>,
    pub(crate) listings: BTreeMap<PathKey, BTreeMap<OsString, FileType>>,
    pub(crate) touched_outputs: BTreeSet<PathBuf>,
    /// A name that it looked for in `external/`, and that may be a cell which nobody has built.
    pub(crate) missed_cell: Option<String>,
    pub(crate) violations: BTreeSet<Violation>,
}

impl Trace {
    /// Records a lookup. A path that gave two different answers can match no later state.
    pub(super) fn probe(&mut self, path: &Path, found: Content) {
        let earlier = self
            .probes
            .entry(PathKey::new(path))
            .or_insert_with(|| found.clone());
        if *earlier != found {
            *earlier = Content::Changing;
        }
    }
}

/// An access that fails the step, even if its command carries on. Causes come before their effects.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Violation {
    Probe(PathBuf, StepId),
    Cell(CellName),
    Read(PathBuf),
    Write(PathBuf),
}

impl Violation {
    pub(crate) fn cause(&self, graph: &Graph) -> String {
        match self {
            Self::Probe(path, id) => format!(
                "it probed {}, which step `{}` produces, without declaring it",
                path.display(),
                graph.nodes[*id].name
            ),
            Self::Cell(name) => format!("it used the cell {name}, which it does not declare"),
            Self::Read(path) => {
                format!("it read {}, which is not a declared input", path.display())
            }
            Self::Write(path) => format!(
                "it wrote {}, which is not a declared output",
                PathKey::new(path)
            ),
        }
    }

    pub(crate) fn remedy(&self) -> &'static str {
        match self {
            Self::Probe(..) => "add the path to `inputs`, so that the other step runs first",
            Self::Cell(_) => "add the cell to `cells`",
            Self::Read(_) => "add the file to `inputs`, or set `allow_undeclared_reads = true`",
            Self::Write(_) => "add the path to `outputs`, or write to $TMPDIR instead",
        }
    }
}
