//! The questions for Nix, and their answers.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::nix::derivation::Derivation;
use crate::nix::observe::Trace;

/// Names an [`Item`] and its answer.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Key {
    /// The answer to [`Question::List`].
    List,
    /// A package that the list turned up, and that was evaluated in the same run.
    NewPackage(String),
    Cell(String),
}

/// `report.nix` has a function for each of these.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub(crate) enum Question {
    /// The packages of a flake that are cells. With `known`, each other one is evaluated as well.
    List {
        known: Option<BTreeSet<String>>,
    },
    Package {
        name: String,
    },
    /// What follows the `#` of an installable, and what follows its `^`.
    Attribute {
        path: Vec<String>,
        output: Option<String>,
    },
    /// An attribute below `packages.SYSTEM`. If it is not there, the answer is [`Found::Missing`].
    InPackages {
        path: Vec<String>,
        output: Option<String>,
    },
    /// The value that Nix's command line has already selected.
    Selected {
        output: Option<String>,
    },
    File {
        /// From the repository's root.
        file: String,
        path: Vec<String>,
        /// Store paths, for a file that is a function.
        inputs: BTreeMap<String, String>,
    },
}

#[derive(Debug, Clone, Serialize)]
pub(crate) struct Item {
    pub(crate) key: Key,
    #[serde(flatten)]
    pub(crate) question: Question,
    /// What it observed last time, which is a good guess at what it will need.
    #[serde(skip)]
    pub(crate) earlier: Option<Arc<Trace>>,
}

impl Item {
    pub(super) fn new_package(name: &str) -> Self {
        Self {
            key: Key::NewPackage(name.to_owned()),
            question: Question::Package {
                name: name.to_owned(),
            },
            earlier: None,
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Found {
    List {
        /// The system whose packages were listed.
        system: String,
        packages: BTreeSet<String>,
    },
    Derivation(Derivation),
    /// The flake has no such package.
    Missing,
}

/// A result, and what it depends on: the first `length` observations of `trace`.
#[derive(Debug, Clone)]
pub(crate) struct Answer {
    pub(crate) result: Result<Found>,
    pub(crate) trace: Arc<Trace>,
    pub(crate) length: usize,
}

impl Answer {
    /// An answer that depends on all of `trace`.
    pub(crate) fn new(result: Result<Found>, trace: Arc<Trace>) -> Self {
        Self {
            result,
            length: trace.observations.len(),
            trace,
        }
    }
}
