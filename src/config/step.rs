//! A `[steps.NAME]` table.
//!
//! Each value is validated by itself here. What concerns several steps is checked in `step::graph`.

use std::collections::BTreeMap;

use serde::Deserialize;

use super::paths::{Patterns, RepoPath};
use super::syntax::caseless;
use crate::config::CellName;
use crate::error::{Error, Result};

caseless! {
    /// Which directory listings can make a step stale.
    #[expect(clippy::enum_variant_names, reason = "these are the names that users write")]
    enum FilesystemMode {
        RealAndPipGraph = "RealAndPipGraph",
        RealAndMinimalPipGraph = "RealAndMinimalPipGraph",
        AlwaysMinimalGraph = "AlwaysMinimalGraph",
    }
}

/// A command that generates files in the repository.
#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Step {
    pub(crate) run: Command,
    #[serde(default)]
    pub(crate) inputs: Patterns,
    #[serde(default)]
    pub(crate) cells: Vec<CellName>,
    #[serde(default)]
    pub(crate) outputs: Vec<Output>,
    #[serde(default)]
    pub(crate) env: BTreeMap<String, String>,
    #[serde(default)]
    pub(crate) allow_undeclared_reads: bool,
    #[serde(default)]
    pub(crate) symlink_level: BTreeMap<RepoPath, u32>,
}

/// A program and its arguments; never empty. A string becomes `sh -c STRING`.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(try_from = "Run")]
pub(crate) struct Command(pub(crate) Vec<String>);

#[derive(Deserialize)]
#[serde(untagged, expecting = "`run` must be a string or a list of strings")]
enum Run {
    Shell(String),
    Words(Vec<String>),
}

impl TryFrom<Run> for Command {
    type Error = Error;

    fn try_from(run: Run) -> Result<Self> {
        match run {
            Run::Shell(line) if !line.trim().is_empty() => {
                Ok(Self(vec!["sh".into(), "-c".into(), line]))
            }
            Run::Words(words) if !words.is_empty() => Ok(Self(words)),
            _ => Err(Error::usage("`run` is empty").hint("give the command to run")),
        }
    }
}

/// A file that a step writes or, with a trailing slash, a directory.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Output {
    pub(crate) path: RepoPath,
    pub(crate) is_directory: bool,
}

impl TryFrom<String> for Output {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        let is_directory = text.ends_with('/');
        let path = RepoPath::try_from(text)?;
        if path.as_path().as_os_str().is_empty() {
            return Err(Error::usage("the repository's root cannot be an output")
                .hint("name the files or directories that the step writes"));
        }
        Ok(Self { path, is_directory })
    }
}
