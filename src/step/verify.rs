//! Checks what a step is given, and what it made, against its declaration.

use std::path::{Path, PathBuf};

use super::content::{Content, Files, at_or_below};
use super::disk::Disk;
use super::scope::{Role, StepScope};
use super::view::{Trace, Violation};
use crate::cell::symlink::Links;
use crate::error::{Error, Result};

/// The links at or below `root`, as a tree of their own.
fn links(files: &Files, root: &Path) -> Links {
    let links = at_or_below(files, root).filter_map(|(path, state)| match &state.content {
        Content::Link(target) => Some((path.path().strip_prefix(root).ok()?, target.path())),
        _ => None,
    });
    links.collect()
}

/// No link among the inputs may pass its declared level, or lead out of the repository.
pub(super) fn inputs(scope: &StepScope, inputs: &Files) -> Result<()> {
    for (path, &level) in &scope.step().symlink_level {
        links(inputs, path.as_path())
            .check(level)
            .map_err(|error| {
                let error = error.about(format_args!("the input {path}"));
                error.hint("raise its `symlink_level`")
            })?;
    }
    match links(inputs, Path::new("")).leaving().next() {
        None => Ok(()),
        Some((path, target)) => Err(Error::failure(format!(
            "the input {} is a symbolic link to {}, which is outside the repository",
            path.display(),
            target.display()
        ))
        .hint(format!(
            "an input of symlink level n must stand under n directories; leave it out with \"!{}\"",
            path.display()
        ))),
    }
}

/// What the step created next to its outputs and did not remove again.
pub(super) fn undeclared_writes(scope: &StepScope, stage: &Disk) -> Vec<Violation> {
    let mut pending = vec![PathBuf::new()];
    let mut violations = Vec::new();
    while let Some(directory) = pending.pop() {
        for (name, _) in stage.list(&directory) {
            let path = directory.join(name);
            match scope.role(&path) {
                Role::OwnOutput => {}
                Role::AboveOutput => pending.push(path),
                _ => violations.push(Violation::Write(path)),
            }
        }
    }
    violations
}

/// Every output must be there, of its declared kind, and within its symlink level.
pub(super) fn outputs(scope: &StepScope, staged: &Files, trace: &Trace) -> Result<()> {
    for output in &scope.step().outputs {
        let (name, path) = (&output.path, output.path.as_path());
        // An output directory is made for the step, so one that it never went near is missing.
        let is_ignored = output.is_directory && !trace.touched_outputs.contains(path);
        let Some(state) = staged.get(path.as_os_str()).filter(|_| !is_ignored) else {
            return Err(Error::failure(format!("its output {name} is missing"))
                .hint("make the command write it, or take it out of `outputs`"));
        };
        if (state.content == Content::Directory) != output.is_directory {
            let what = if output.is_directory { "not a" } else { "a" };
            return Err(
                Error::failure(format!("its output {name} is {what} directory"))
                    .hint("in `outputs`, a directory ends with / and a file does not"),
            );
        }
        if let Some((path, _)) =
            at_or_below(staged, path).find(|(_, state)| state.content == Content::Unread)
        {
            return Err(Error::failure(format!("its output {path} cannot be read"))
                .hint("leave it readable by its owner"));
        }
        let level = scope.step().symlink_level.get(name).copied().unwrap_or(0);
        links(staged, path).check(level).map_err(|error| {
            let error = error.about(format_args!("its output {name}"));
            error.hint(format!(
                "use relative links, and declare how far up they go: symlink_level = {{ {:?} = N }}",
                name.to_string()
            ))
        })?;
    }
    Ok(())
}
