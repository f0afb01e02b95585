//! Runs Git so that it can be cancelled, cannot hang, and dies with this process.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::{ChildStdout, Command, Stdio};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, poll};
use rustix::fs::{MemfdFlags, memfd_create};

use crate::cell::source::job::{Job, TICK};
use crate::error::{Context, Error, Result};
use crate::sys::process_group::Group;
use crate::sys::programs;

/// How long Git may print nothing, not even progress.
const SILENCE: Duration = Duration::from_secs(300);
const MAX_OUTPUT_BYTES: u64 = 16 << 20;
const SHOWN_COMPLAINT_BYTES: u64 = 4096;

/// Git, for the repository `directory`, with the user's credentials and none of their hooks.
pub(super) fn git(directory: &Path) -> Command {
    // If there is none, starting this says so.
    let mut command = programs::command("git").unwrap_or_else(|_| Command::new("git"));
    for setting in [
        "core.hooksPath=/dev/null",
        "gc.auto=0",
        "maintenance.auto=false",
        "protocol.ext.allow=never",
    ] {
        command.args(["-c", setting]);
    }
    command
        .arg("--no-replace-objects")
        .arg("--git-dir")
        .arg(directory);
    command
        .env("GIT_TERMINAL_PROMPT", "0")
        .current_dir("/")
        .stdin(Stdio::null());
    command
}

/// An unnamed file in memory.
pub(super) fn memory_file() -> io::Result<File> {
    Ok(memfd_create("git", MemfdFlags::CLOEXEC)?.into())
}

/// Runs a command that must succeed, and gives what it printed.
pub(super) fn run(command: &mut Command, job: Job<'_>) -> Result<Vec<u8>> {
    let mut running = Running::start(command, job)?;
    let mut output = Vec::new();
    let read = (&mut running)
        .take(MAX_OUTPUT_BYTES)
        .read_to_end(&mut output);
    read.context(|| "git")?;
    running.finish().map(|()| output)
}

/// A command whose output can be read. Dropping it kills all that it started.
pub(super) struct Running<'a> {
    group: Group,
    stdout: ChildStdout,
    stderr: File,
    job: Job<'a>,
}

impl<'a> Running<'a> {
    pub(super) fn start(command: &mut Command, job: Job<'a>) -> Result<Self> {
        job.proceed()?;
        command.stdout(Stdio::piped());
        let mut start = || {
            let stderr = memory_file()?;
            let mut group = Group::spawn(command.stderr(stderr.try_clone()?))?;
            let stdout = group
                .command
                .stdout
                .take()
                .ok_or(io::ErrorKind::BrokenPipe)?;
            Ok::<_, io::Error>((group, stdout, stderr))
        };
        let (group, stdout, stderr) = start()
            .context(|| "cannot run git")
            .map_err(|error| error.hint("install Git, and put it on PATH"))?;
        Ok(Self {
            group,
            stdout,
            stderr,
            job,
        })
    }

    /// Waits for the end. A failure is Git's own message.
    pub(super) fn finish(mut self) -> Result<()> {
        if self.read(&mut [0]).context(|| "git")? != 0 {
            return Err(Error::failure("git printed more than expected"));
        }
        let status = self.group.command.wait().context(|| "git")?;
        if status.success() {
            return Ok(());
        }
        let start = self.complained().saturating_sub(SHOWN_COMPLAINT_BYTES);
        let mut end = vec![0; SHOWN_COMPLAINT_BYTES as usize];
        let length = self.stderr.read_at(&mut end, start).unwrap_or(0);
        let text = String::from_utf8_lossy(&end[..length]);
        let is_progress =
            |line: &&str| line.trim_end().contains('\r') || line.trim_end().ends_with("done.");
        let lines: Vec<_> = text
            .lines()
            .filter(|line| !line.is_empty() && !is_progress(line))
            .collect();
        Err(Error::failure(match lines[..] {
            [] => format!("git ended with {status}"),
            _ => lines.join("\n"),
        }))
    }

    fn complained(&self) -> u64 {
        self.stderr.metadata().map_or(0, |found| found.len())
    }
}

impl Read for Running<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let tick = TICK.try_into().map_err(io::Error::other)?;
        let (mut heard, mut complained) = (Instant::now(), 0);
        let mut ended = false;
        loop {
            self.job.proceed().map_err(io::Error::other)?;
            let mut output = [PollFd::new(&self.stdout, PollFlags::IN)];
            if rustix::io::retry_on_intr(|| poll(&mut output, Some(&tick)))? > 0 {
                return self.stdout.read(buffer);
            }
            // Something that Git started may keep the pipe open after it.
            if ended {
                return Ok(0);
            }
            ended = self.group.command.try_wait()?.is_some();
            if self.complained() > complained {
                (heard, complained) = (Instant::now(), self.complained());
            }
            if heard.elapsed() > SILENCE {
                return Err(io::Error::other(format!(
                    "no answer for {} seconds",
                    SILENCE.as_secs()
                )));
            }
        }
    }
}
