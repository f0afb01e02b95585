//! The things that follow files, and why one of them needs another look.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use crate::config::CellName;
use crate::nix::observe::{Aspect, Subject};

/// The reason for the first round of a mount.
pub(super) const MOUNTED: &str = "mounted";

/// Something that a change can concern.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Target {
    /// The configuration and the list of cells.
    Config,
    Steps,
    Cell(CellName),
    /// The generated files. This and the variants below shut no gate of a cell.
    Layout,
    /// The patches or the snapshot of a cell. It is marked together with the cell.
    Source(CellName),
    /// What a step reads. It is marked together with the steps.
    StepInput,
    /// What there is to watch. A new scan also finds any observation that no longer holds.
    Scan,
}

impl Target {
    pub(super) fn cell(&self) -> Option<&CellName> {
        match self {
            Self::Cell(name) => Some(name),
            _ => None,
        }
    }
}

#[derive(Debug, Clone)]
pub(super) struct Cause {
    /// For the user, such as "go-deps.toml changed".
    pub(super) reason: String,
    /// Whether to evaluate and fetch even if no byte has changed.
    pub(super) forced: bool,
    pub(super) path: Option<PathBuf>,
}

impl Cause {
    pub(super) fn new(reason: impl Into<String>) -> Self {
        Self {
            reason: reason.into(),
            forced: false,
            path: None,
        }
    }

    /// The value of `subject` is not the one that was observed.
    pub(super) fn contradicted(repo: &Path, subject: &Subject) -> Self {
        let path = from_repo(repo, &subject.path).display();
        Self::new(match subject.aspect {
            Aspect::Kind | Aspect::Content => format!("{path} changed"),
            Aspect::Listing => format!("the names in {path} changed"),
            Aspect::Tree => format!("a file in {path} changed"),
            Aspect::Head | Aspect::Refs => format!("the commit of {path} changed"),
            Aspect::Dirty => format!("{path} became clean or dirty"),
            Aspect::Variable => "the environment changed".to_owned(),
        })
    }

    pub(super) fn changed(repo: &Path, path: &Path) -> Self {
        Self {
            path: Some(path.to_owned()),
            ..Self::new(format!("{} changed", from_repo(repo, path).display()))
        }
    }
}

pub(super) type Changes = BTreeMap<Target, Cause>;

/// `path` as the user knows it: from the repository's root if it lies below that.
pub(super) fn from_repo<'a>(repo: &Path, path: &'a Path) -> &'a Path {
    let relative = path.strip_prefix(repo).ok();
    relative.filter(|it| *it != "").unwrap_or(path)
}
