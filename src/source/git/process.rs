//! Runs Git so that it can be cancelled, cannot hang, and dies with this process.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, poll};
use rustix::fs::{MemfdFlags, Mode, OFlags, memfd_create};
use rustix::process::{Pid, Signal, kill_process_group};

use crate::error::{Context, Error, Result};
use crate::programs;
use crate::source::job::{Job, TICK};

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
    child: Child,
    stdout: ChildStdout,
    stderr: File,
    job: Job<'a>,
    _group: Group,
}

/// The leader of a process group: a shell that kills the group when its input closes, as it does
/// when this process dies. A parent-death signal would reach Git, but not the `ssh` under it.
struct Group(Child);

impl Drop for Group {
    fn drop(&mut self) {
        let _ = kill_process_group(Pid::from_child(&self.0), Signal::KILL);
        let _ = self.0.wait();
    }
}

impl<'a> Running<'a> {
    pub(super) fn start(command: &mut Command, job: Job<'a>) -> Result<Self> {
        job.proceed()?;
        let mut leader = Command::new("/bin/sh");
        leader
            .args(["-c", "read _; kill -KILL 0"])
            .current_dir("/")
            .process_group(0);
        leader
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        let group = Group(leader.spawn().context(|| "cannot run /bin/sh")?);
        // SAFETY: `leave_terminal` makes only system calls, and does not allocate.
        unsafe { command.pre_exec(leave_terminal) };
        command
            .process_group(group.0.id() as i32)
            .stdout(Stdio::piped());
        let mut start = || {
            let stderr = memory_file()?;
            let mut child = command.stderr(stderr.try_clone()?).spawn()?;
            let stdout = child.stdout.take().ok_or(io::ErrorKind::BrokenPipe)?;
            Ok::<_, io::Error>((child, stdout, stderr))
        };
        let (child, stdout, stderr) = start()
            .context(|| "cannot run git")
            .map_err(|error| error.hint("install Git, and put it on PATH"))?;
        Ok(Self {
            child,
            stdout,
            stderr,
            job,
            _group: group,
        })
    }

    /// Waits for the end. A failure is Git's own message.
    pub(super) fn finish(mut self) -> Result<()> {
        if self.read(&mut [0]).context(|| "git")? != 0 {
            return Err(Error::failure("git printed more than expected"));
        }
        let status = self.child.wait().context(|| "git")?;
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
            ended = self.child.try_wait()?.is_some();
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

impl Drop for Running<'_> {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Outside the terminal's foreground group, asking for a passphrase would stop `ssh` for ever.
/// With no terminal at all, it fails and says why.
fn leave_terminal() -> io::Result<()> {
    use std::os::fd::AsRawFd;
    if let Ok(terminal) =
        rustix::fs::open(c"/dev/tty", OFlags::RDWR | OFlags::CLOEXEC, Mode::empty())
    {
        // SAFETY: the descriptor is open, and TIOCNOTTY takes no argument.
        unsafe { libc::ioctl(terminal.as_raw_fd(), libc::TIOCNOTTY) };
    }
    Ok(())
}
