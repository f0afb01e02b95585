//! Chooses the layout of a repository, and has it make the plan.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use super::{Plan, Project, bazel, buck2};
use crate::cell::lockfile;
use crate::config::{CellName, Config, Layout};
use crate::error::{Error, Result};
use crate::view::Placement;
use crate::view::backend::CheckoutFile;

/// Lays out the cells for the project's build tool.
///
/// The files and directories that the answer depends on, present or not, are added to `inputs`,
/// relative to the repository. That holds for an error too, so that its repair can be noticed.
pub(crate) fn plan(mut project: Project<'_>, inputs: &mut BTreeSet<PathBuf>) -> Result<Plan> {
    let config = project.config;
    let mut plan = Plan::default();
    if !project.placement.in_place {
        plan.outputs.extend(config.outputs.iter().cloned());
        plan.exclude = config.exclude.clone();
    }
    project.cells.remove(&CellName::toolchain());
    add_lockfile_links(&project, &mut plan);
    let layout = match config.layout {
        Layout::Auto => detect(project.repo, inputs),
        chosen => chosen,
    };
    match layout {
        Layout::Auto | Layout::Plain => {}
        Layout::Bazel => bazel::add_files(&project, &mut plan, inputs)?,
        Layout::Buck2 => buck2::add_files(&project, &mut plan, inputs)?,
    }
    for name in &plan.outputs {
        if plan.files.keys().any(|path| path.starts_with(name)) {
            let message = format!("{name:?} is in `outputs`, but the layout generates it");
            return Err(Error::usage(message).hint("give the output another name"));
        }
    }
    Ok(plan)
}

/// Adds links such as `node_modules`, under every layout.
fn add_lockfile_links(project: &Project<'_>, plan: &mut Plan) {
    for (name, &tree) in &project.cells {
        let Some(cell) = project.config.cells.get(name) else {
            continue;
        };
        for (path, inside) in lockfile::links(cell, tree) {
            let target = project.placement.cell(name).join(inside);
            plan.checkout_files.insert(path, CheckoutFile::Link(target));
        }
    }
}

/// Why the repository's build tool cannot have a cell of each of these names, where it cannot.
///
/// The answer is the one for a composed view, so that a repository can be mounted either way.
pub(crate) fn refusals<'a>(
    repo: &Path,
    config: &Config,
    names: impl Iterator<Item = &'a CellName>,
) -> BTreeMap<CellName, Error> {
    let placement = Placement {
        point: PathBuf::new(),
        in_place: false,
    };
    let refusal = |names: &[&CellName]| {
        let project = Project {
            repo,
            config,
            placement: &placement,
            cells: names.iter().map(|&name| (name.clone(), None)).collect(),
        };
        plan(project, &mut BTreeSet::new()).err()
    };
    let names: Vec<_> = names.collect();
    // A layout that fails with no cells at all is not the fault of any name.
    if refusal(&names).is_none() || refusal(&[]).is_some() {
        return BTreeMap::new();
    }
    let mut refused = BTreeMap::new();
    for name in names {
        if let Some(error) = refusal(&[name]) {
            refused.insert(name.clone(), error);
        }
    }
    refused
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
