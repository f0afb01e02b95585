//! Python's answers to [`Ecosystem`].

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Command;

use regex::Regex;

use super::interpreter::VERSION_FILE;
use super::plan::Wheels;
use super::selection::PROJECT_FILE;
use super::venv::VENV;
use super::{pylock, uv_lock};
use crate::cell::lockfile::ecosystem::{Ecosystem, Plan};
use crate::cell::lockfile::invocation::{Action, Invocation};
use crate::cell::lockfile::project::{Project, read_text};
use crate::cell::source::Job;
use crate::error::{Context, Error, Result};
use crate::sys::lexical::normalise;

const UV_LOCK: &str = "uv.lock";
const OPTIONS_WITH_VALUE: [&str; 5] = [
    "--cache-dir",
    "--color",
    "--config-file",
    "--directory",
    "--project",
];

pub(crate) struct Python;

impl Ecosystem for Python {
    fn name(&self) -> &'static str {
        "python"
    }

    fn file_names(&self) -> &'static [&'static str] {
        &[UV_LOCK, "pylock.toml"]
    }

    fn reads(&self, file_name: &str) -> bool {
        file_name == UV_LOCK || (file_name.starts_with("pylock.") && file_name.ends_with(".toml"))
    }

    fn cell_name(&self) -> &'static str {
        "python"
    }

    fn example(&self) -> &'static str {
        "pytest"
    }

    fn lock_command(&self, lockfile: &Path) -> &'static str {
        if lockfile.ends_with(UV_LOCK) {
            "uv lock"
        } else {
            "uv export -o pylock.toml"
        }
    }

    /// The search for members may find too many, and is far quicker than parsing the lockfile.
    fn inputs(&self, repo: &Path, lockfile: &Path) -> Vec<PathBuf> {
        let above = lockfile
            .ancestors()
            .skip(1)
            .take_while(|above| above.starts_with(repo));
        let mut inputs: Vec<PathBuf> = above.map(|above| above.join(VERSION_FILE)).collect();
        inputs.push(lockfile.with_file_name(PROJECT_FILE));
        let text = read_text(lockfile).ok().flatten().unwrap_or_default();
        let member =
            Regex::new(r#"(?:editable|directory|path) = "([^"]*)""#).expect("the pattern is valid");
        for found in member.captures_iter(&text) {
            let directory = normalise(&lockfile.with_file_name("").join(&found[1]));
            if directory.starts_with(repo) && !found[1].ends_with(".whl") {
                inputs.extend([directory.join(PROJECT_FILE), directory.join("src")]);
            }
        }
        inputs
    }

    fn plan<'a>(&self, project: &'a Project, job: Job<'_>) -> Result<Box<dyn Plan + 'a>> {
        let selection = if project.lockfile.ends_with(UV_LOCK) {
            uv_lock::select(project, job)?
        } else {
            pylock::select(project, job)?
        };
        Ok(Box::new(Wheels::new(project, selection)))
    }

    fn activate(&self, cell: &Path) -> Option<(PathBuf, Vec<(&'static str, OsString)>)> {
        let venv = cell.join(VENV);
        Some((venv.join("bin"), vec![("VIRTUAL_ENV", venv.into())]))
    }

    fn program(&self) -> &'static str {
        "uv"
    }

    fn directory_options(&self) -> &'static [&'static str] {
        &["--project", "--directory"]
    }

    fn wrap(&self, invocation: &Invocation<'_>) -> Result<Action> {
        let mut command = invocation.unchanged();
        let words = invocation.words(&OPTIONS_WITH_VALUE);
        let Some((_, name)) = words
            .first()
            .filter(|_| !invocation.has_option(&["-h", "--help"]))
        else {
            return Ok(Action::Run(command));
        };
        let is_uv_lock = invocation.lockfile.ends_with(UV_LOCK);
        let lock = || {
            let mut lock = Command::new(&invocation.program);
            lock.arg("lock").current_dir(&invocation.directory);
            lock
        };
        match *name {
            "sync" if is_uv_lock => {
                command = lock();
                command.args(options_for_lock(invocation));
            }
            "add" | "remove" | "version" | "run" => {
                let venv = invocation.cell.join(VENV);
                command
                    .env("UV_PROJECT_ENVIRONMENT", &venv)
                    .env("VIRTUAL_ENV", venv);
                command.env("UV_NO_SYNC", "1");
                if *name == "run" {
                    // uv's own sync would bring the lockfile up to date first.
                    let may_lock = is_uv_lock
                        && !invocation.has_option(&[
                            "--frozen",
                            "--locked",
                            "--no-sync",
                            "--no-project",
                            "--script",
                            "--offline",
                        ]);
                    if may_lock {
                        update_lockfile(invocation, &mut lock())?;
                    }
                    return Ok(Action::Run(command));
                }
            }
            "lock" | "export" => {}
            _ => return Ok(Action::Run(command)),
        }
        Ok(Action::RunAndWait(command))
    }
}

/// Waits for the cell only if the lockfile changed. Otherwise the policy decides what is read.
fn update_lockfile(invocation: &Invocation<'_>, lock: &mut Command) -> Result<()> {
    let content = || std::fs::read(&invocation.lockfile).ok();
    let before = content();
    let status = lock.arg("--quiet").status().context(|| "cannot run uv")?;
    if !status.success() {
        return Err(Error::failure("uv cannot bring the lockfile up to date")
            .hint("correct pyproject.toml, or use the cell as it is with `uv run --frozen`"));
    }
    if content() != before {
        (invocation.wait)()?;
    }
    Ok(())
}

/// The options of `uv sync` that `uv lock` has too. The others choose what to install, which for a
/// cell is fixed.
fn options_for_lock<'a>(invocation: &'a Invocation<'_>) -> Vec<&'a str> {
    let mut options = Vec::new();
    let mut arguments = invocation
        .arguments
        .iter()
        .filter_map(|argument| argument.to_str());
    while let Some(argument) = arguments.next() {
        let (name, value) = argument.split_once('=').unwrap_or((argument, ""));
        match name {
            "--frozen" => options.push("--check-exists"),
            "--locked" | "--offline" | "--upgrade" | "-U" | "--quiet" | "-q" | "--verbose"
            | "-v" => options.push(argument),
            "--upgrade-package" | "-P" | "--index" | "--default-index" => {
                options.push(argument);
                if value.is_empty() {
                    options.extend(arguments.next());
                }
            }
            "--extra" | "--all-extras" | "--group" | "--all-groups" => tracing::warn!(
                "`{name}` has no effect on a cell; list what you need in `tool.uv.default-groups`"
            ),
            _ => {}
        }
    }
    options
}
