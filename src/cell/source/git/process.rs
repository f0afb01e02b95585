//! Runs Git so that it can be cancelled and cannot hang.

use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use rustix::fs::{MemfdFlags, memfd_create};

use crate::cell::source::Job;
use crate::error::{Context, Error, Result};
use crate::sys::process::{Limits, Process};
use crate::sys::programs;

/// How long Git may print nothing, not even progress.
const IDLE_TIMEOUT: Duration = Duration::from_secs(300);
const MAX_OUTPUT_BYTES: u64 = 64 << 20;

/// Git, for the bare repository `directory`, with none of the user's hooks.
pub(super) fn git(directory: &Path) -> Result<Command> {
    let mut command = programs::command("git")?;
    for setting in [
        "core.hooksPath=/dev/null",
        // A reflog would record the URL with its password.
        "core.logAllRefUpdates=false",
        "gc.auto=0",
        "maintenance.auto=false",
        "protocol.ext.allow=never",
    ] {
        command.args(["-c", setting]);
    }
    command
        .arg("--no-replace-objects")
        .arg("--git-dir")
        .arg(directory)
        .env("GIT_TERMINAL_PROMPT", "0")
        .current_dir("/")
        .stdin(Stdio::null());
    Ok(command)
}

/// An unnamed file in memory that holds `content`, to be read from its start.
pub(super) fn memory_file(content: &[u8]) -> Result<File> {
    let make = || -> io::Result<File> {
        let mut file = File::from(memfd_create("git", MemfdFlags::CLOEXEC)?);
        file.write_all(content)?;
        file.rewind()?;
        Ok(file)
    };
    make().context(|| "cannot run git")
}

pub(super) fn start<'a>(command: &mut Command, job: Job<'a>) -> Result<Process<'a>> {
    let limits = Limits {
        cancel: Some(job.cancel),
        ..Limits::idle(IDLE_TIMEOUT)
    };
    Process::spawn(command, limits)
}

/// Waits for a command that must succeed. A failure is Git's own message.
pub(super) fn finish(mut process: Process<'_>) -> Result<()> {
    let output = process.finish()?;
    if output.status.success() {
        return Ok(());
    }
    let is_progress = |line: &str| line.contains('\r') || line.ends_with("done.");
    let lines = output.stderr.lines().map(str::trim_end);
    let lines: Vec<_> = lines
        .filter(|line| !line.is_empty() && !is_progress(line))
        .collect();
    let error = Error::failure(match lines[..] {
        [] => format!("git ended with {}", output.status),
        _ => lines.join("\n"),
    });
    Err(error.with_source(Refused))
}

/// Runs a command that must succeed, and gives what it printed.
pub(super) fn run(command: &mut Command, job: Job<'_>) -> Result<Vec<u8>> {
    let mut process = start(command, job)?;
    let mut output = Vec::new();
    let mut limited = (&mut process).take(MAX_OUTPUT_BYTES);
    limited.read_to_end(&mut output).context(|| "git")?;
    if limited.limit() == 0 {
        return Err(Error::failure("git printed more than expected"));
    }
    finish(process)?;
    Ok(output)
}

/// Like [`run`], for a question to which Git may answer "no" by failing. That is `None`. It is
/// still an error if Git could not be run, stalled or was cancelled.
pub(super) fn ask(command: &mut Command, job: Job<'_>) -> Result<Option<Vec<u8>>> {
    match run(command, job) {
        Err(error) if is_refusal(&error) => Ok(None),
        other => other.map(Some),
    }
}

/// Whether Git itself ran, and failed.
pub(super) fn is_refusal(error: &Error) -> bool {
    error.source_as::<Refused>().is_some()
}

#[derive(Debug)]
struct Refused;

impl std::fmt::Display for Refused {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("git failed")
    }
}

impl std::error::Error for Refused {}
