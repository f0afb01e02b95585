//! The files that make the view a Buck2 or Bazel project.

mod bazel;
mod buck2;
mod buckconfig;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use crate::cell::tree::Tree;
use crate::config::CellName;
use crate::config::{Config, Layout, Patterns};
use crate::error::{Error, Result};

/// Every configured cell, with its tree if it has been built.
pub(crate) type Cells<'a> = BTreeMap<CellName, Option<&'a Tree>>;

/// What stands in the view besides the repository and the cells.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Plan {
    /// The generated files, by their path from the top of the view. Some lie in a directory.
    pub(crate) files: BTreeMap<PathBuf, Vec<u8>>,
    /// The configuration's `outputs`, and the layout's.
    pub(crate) outputs: BTreeSet<String>,
    /// The configuration's `exclude`, and the layout's.
    pub(crate) exclude: Patterns,
}

/// Lays out `cells` for the build tool of the repository at `repo`.
///
/// The files and directories that the answer depends on, present or not, are added to `inputs`,
/// relative to the repository. That holds for an error too, so that its repair can be noticed.
pub(crate) fn plan(
    repo: &Path,
    config: &Config,
    cells: &Cells<'_>,
    inputs: &mut BTreeSet<PathBuf>,
) -> Result<Plan> {
    let mut plan = Plan {
        files: BTreeMap::new(),
        outputs: config.outputs.iter().cloned().collect(),
        exclude: config.exclude.clone(),
    };
    let mut cells = cells.clone();
    cells.remove(&CellName::toolchain());
    let layout = match config.layout {
        Layout::Auto => detect(repo, inputs),
        chosen => chosen,
    };
    match layout {
        Layout::Auto | Layout::Plain => {}
        Layout::Bazel => plan.files = bazel::files(&cells)?,
        Layout::Buck2 => {
            let settings = buckconfig::read(repo, inputs)?;
            let text = buck2::top_config(repo, settings, &cells)?;
            plan.files.insert(".buckconfig".into(), text.into());
            plan.files.insert(".buckroot".into(), Vec::new());
            plan.outputs.insert("buck-out".into());
            // Buck2's search for the project's root would stop at the repository's own.
            let hidden = config.exclude.texts().chain([".buckroot".into()]);
            plan.exclude = hidden.collect::<Vec<_>>().try_into()?;
        }
    }
    let is_generated = |name: &&String| plan.files.keys().any(|path| path.starts_with(name));
    match plan.outputs.iter().find(is_generated) {
        Some(name) => Err(Error::usage(format!(
            "{name:?} is in `outputs`, but the layout generates it"
        ))
        .hint("give the output another name")),
        None => Ok(plan),
    }
}

/// Why the repository's build tool cannot have a cell of each of these names, where it cannot.
pub(crate) fn refusals<'a>(
    repo: &Path,
    config: &Config,
    names: impl Iterator<Item = &'a CellName> + Clone,
) -> BTreeMap<CellName, Error> {
    let refusal = |names: &mut dyn Iterator<Item = &'a CellName>| {
        let cells = names.map(|name| (name.clone(), None)).collect();
        plan(repo, config, &cells, &mut BTreeSet::new()).err()
    };
    if refusal(&mut names.clone()).is_none() || refusal(&mut std::iter::empty()).is_some() {
        return BTreeMap::new();
    }
    let alone = |name: &'a CellName| Some((name.clone(), refusal(&mut std::iter::once(name))?));
    names.filter_map(alone).collect()
}

fn detect(repo: &Path, inputs: &mut BTreeSet<PathBuf>) -> Layout {
    for (marker, layout) in [
        (".buckconfig", Layout::Buck2),
        (".buckroot", Layout::Buck2),
        ("MODULE.bazel", Layout::Bazel),
        ("WORKSPACE.bazel", Layout::Bazel),
        ("WORKSPACE", Layout::Bazel),
    ] {
        inputs.insert(marker.into());
        if repo.join(marker).is_file() {
            return layout;
        }
    }
    Layout::Plain
}

fn forbidden(name: &CellName, tool: &str, why: &str) -> Error {
    Error::usage(format!("{tool} cannot have a cell named `{name}`: {why}"))
        .hint("rename the cell, or set `layout = \"plain\"` in turnkey.toml")
}
