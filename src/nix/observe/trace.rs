//! The observations of one run of Nix.

use serde::{Deserialize, Serialize};

use super::observation::Observation;

/// How a flake had to be evaluated. Each method costs more than the one before.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Method {
    /// The result depends on nothing but the files that were observed.
    #[default]
    Files,
    /// It also depends on `self.rev` or its kin.
    FilesAndCommit,
    /// It depends on the store path of the whole flake, so Nix has to copy all of it.
    WholeTree,
}

/// The observations of one run, in the order in which Nix made them.
///
/// A run evaluates several cells, one after another. Nix remembers what it has computed, so a cell
/// may rely on all that was observed up to its end, but on nothing after that.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Trace {
    pub(crate) observations: Vec<Observation>,
    /// The method to begin with next time, unless the Nix code has changed.
    pub(crate) method: Method,
    /// Why some observations are not certain.
    pub(crate) doubt: Option<String>,
    /// Whether Nix may also have read files that no observation covers.
    pub(crate) incomplete: bool,
}
