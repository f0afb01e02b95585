//! What makes a step's definition invalid.

use std::path::Path;

use super::Graph;
use crate::config::{RepoPath, Step};
use crate::error::{Error, Result};

const MAX_STEPS: usize = 10_000;
const MAX_NAME: usize = 128;
const MAX_OUTPUT_PATH: usize = 1024;

pub(super) fn size(steps: usize) -> Result<()> {
    if steps <= MAX_STEPS {
        return Ok(());
    }
    let error = Error::usage(format!("there are {steps} steps; the limit is {MAX_STEPS}"));
    Err(error.hint("let one step write several outputs"))
}

pub(super) fn definition(name: &str, step: &Step) -> Result<()> {
    if name.is_empty() || name.len() > MAX_NAME || name.contains(char::is_control) {
        return Err(Error::usage("this is not a valid name")
            .hint(format!("use 1 to {MAX_NAME} printable characters")));
    }
    let mut texts = step.run.0.iter().chain(step.env.values());
    if texts.any(|text| text.contains('\0')) {
        return Err(Error::usage("`run` or `env` holds a NUL character").hint("remove it"));
    }
    if let Some(variable) = step.env.keys().find(|key| !is_identifier(key)) {
        return Err(Error::usage(format!("{variable:?} cannot be in `env`"))
            .hint("use letters, digits and `_`, and start with no digit"));
    }
    for output in &step.outputs {
        let path = output.path.as_path();
        if path.as_os_str().len() > MAX_OUTPUT_PATH {
            let cause = format!("an output's path has more than {MAX_OUTPUT_PATH} bytes");
            return Err(Error::usage(cause).hint("shorten it"));
        }
        if path.starts_with(".git") || path == Path::new(crate::config::FILE_NAME) {
            return Err(Error::usage(format!("{} cannot be an output", output.path))
                .hint("write to another path"));
        }
    }
    for (path, &level) in &step.symlink_level {
        if step.outputs.iter().any(|output| output.path == *path) {
            continue;
        }
        if !step.inputs.contains(path.as_path()) {
            let cause = format!("`symlink_level` names {path}, which is no input or output");
            return Err(Error::usage(cause).hint("use a path from `inputs` or `outputs`"));
        }
        deep_enough(path, level)?;
    }
    Ok(())
}

fn is_identifier(text: &str) -> bool {
    text.starts_with(|c: char| !c.is_ascii_digit())
        && text.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
}

/// Refuses an output that is, holds or lies in one that the graph already has.
pub(super) fn unclaimed(graph: &Graph, name: &str, path: &Path) -> Result<()> {
    let inner = || {
        let id = graph.entries_toward_outputs(path)?.values().next()?[0];
        let outputs = graph.nodes[id].step.outputs.iter();
        let mut paths = outputs.map(|output| output.path.as_path());
        Some((paths.find(|other| other.starts_with(path))?, id))
    };
    let Some((taken, id)) = graph.owner(path).or_else(inner) else {
        return Ok(());
    };
    let (first, shown) = (&graph.nodes[id].name, path.display());
    let cause = if taken == path && first != name {
        format!("steps `{first}` and `{name}` both have the output {shown}")
    } else {
        let taken = taken.display();
        format!("the output {shown} of step `{name}` overlaps the output {taken} of step `{first}`")
    };
    Err(Error::usage(cause).hint("each path can belong to one output of one step"))
}

/// An output keeps its declared level where another step takes it as an input.
pub(super) fn input_levels(graph: &Graph) -> Result<()> {
    for node in &graph.nodes {
        for &producer in node.uses.values() {
            for (path, &level) in &graph.nodes[producer].step.symlink_level {
                if node.uses.contains_key(path.as_path()) {
                    deep_enough(path, level)
                        .map_err(|error| error.about(format_args!("step `{}`", node.name)))?;
                }
            }
        }
    }
    Ok(())
}

/// An input of symlink level n must lie under n directories, or its links could leave the repository.
fn deep_enough(path: &RepoPath, level: u32) -> Result<()> {
    let depth = path.as_path().iter().count().saturating_sub(1);
    if level as usize <= depth {
        return Ok(());
    }
    Err(Error::usage(format!(
        "the input {path} has symlink level {level}, but stands under {depth} directories"
    ))
    .hint("its links could leave the repository; move it deeper, or lower its level"))
}
