//! Runs child processes.
//!
//! A child runs in a process group of its own, with no terminal and no inherited descriptors. It can
//! be cancelled, it is stopped if it stalls, and neither it nor its own children outlive the
//! [`Process`] value or this process. Use [`output`] or [`output_async`] to run a command to its
//! end, and [`Process`] to talk to one while it runs.
//!
//! The caller chooses the standard input. Standard output and error are always captured.

mod group;
mod stderr;
#[cfg(test)]
mod tests;

use std::io::{self, Read, Write};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;
use std::process::{Child, ChildStdin, ChildStdout, Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::{Errno, ioctl_fionbio};
use rustix::process::{Pid, PidfdFlags, Signal, pidfd_open};

use self::group::ProcessGroup;
pub(crate) use self::group::{SHELL, close_other_descriptors};
use self::stderr::{LineHandler, Stderr};
use crate::error::{Context, Error, Kind, Result};

/// How often a wait checks for cancellation and for the idle timeout.
const TICK: Timespec = Timespec {
    tv_sec: 0,
    tv_nsec: 20_000_000,
};

/// When and how a child is stopped early. The default never stops it.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Limits<'a> {
    /// Once this is set, the call fails with [`Kind::Cancelled`].
    pub(crate) cancel: Option<&'a AtomicBool>,
    /// If the child neither reads nor prints for this long, the call fails with [`Kind::Stalled`].
    pub(crate) idle_timeout: Option<Duration>,
    /// The time between SIGTERM and SIGKILL, for a child that must clean up. Zero kills at once.
    pub(crate) grace: Duration,
}

impl Limits<'_> {
    /// Limits with only an idle timeout.
    pub(crate) fn idle(timeout: Duration) -> Self {
        Self {
            idle_timeout: Some(timeout),
            ..Self::default()
        }
    }
}

/// How a child ended.
#[derive(Debug)]
pub(crate) struct Output {
    pub(crate) status: ExitStatus,
    /// What was not already taken through [`Read`].
    pub(crate) stdout: Vec<u8>,
    /// The last few kilobytes, without trailing white space.
    pub(crate) stderr: String,
}

/// Runs `command` to its end. An unsuccessful exit status is not an error here.
pub(crate) fn output(command: &mut Command, limits: Limits<'_>) -> Result<Output> {
    Process::spawn(command, limits)?.finish()
}

/// Like [`output`], and passes each line of the standard error to `on_line` as it arrives.
/// Dropping the future stops the child, in place of [`Limits::cancel`].
pub(crate) async fn output_async(
    mut command: Command,
    limits: Limits<'static>,
    mut on_line: impl FnMut(&str),
) -> Result<Output> {
    struct CancelOnDrop(Arc<AtomicBool>);
    impl Drop for CancelOnDrop {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }

    let cancel = Arc::new(AtomicBool::new(false));
    let _guard = CancelOnDrop(Arc::clone(&cancel));
    let (line_sender, mut lines) = tokio::sync::mpsc::channel(1024);
    let (result_sender, result) = tokio::sync::oneshot::channel();
    let run = move || {
        let limits = Limits {
            cancel: Some(&cancel),
            ..limits
        };
        // Sending fails only when the future is gone, and then the child is being cancelled.
        let mut send = |line: &str| {
            let _ = line_sender.blocking_send(line.to_owned());
        };
        let process = Process::spawn(&mut command, limits);
        let output = process.and_then(|process| process.on_stderr_line(&mut send).finish());
        let _ = result_sender.send(output);
    };
    // Not `spawn_blocking`: the runtime would wait out the child's grace period when it shuts down.
    let thread = std::thread::Builder::new().name("child".into());
    thread.spawn(run).context(|| "cannot start a thread")?;
    while let Some(line) = lines.recv().await {
        on_line(&line);
    }
    let panicked = |_| Error::failure("the thread that ran a child process panicked");
    result.await.map_err(panicked)?
}

/// A running child. Reading takes its standard output, and writing feeds its standard input if that
/// is [`Stdio::piped`]. Dropping it stops the child and everything that the child started.
pub(crate) struct Process<'a> {
    /// The program's file name, for messages.
    name: String,
    child: Child,
    /// Becomes readable when the child exits. Without it, the exit is noticed at the next tick.
    pidfd: Option<OwnedFd>,
    stdin: Option<ChildStdin>,
    stdout: ChildStdout,
    stderr: Stderr<'a>,
    limits: Limits<'a>,
    group: ProcessGroup,
}

/// What [`Process::wait_for`] waits for, besides the child's exit.
#[derive(Clone, Copy)]
enum Awaited {
    Readable,
    Writable,
    Exit,
}

impl<'a> Process<'a> {
    pub(crate) fn spawn(command: &mut Command, limits: Limits<'a>) -> Result<Self> {
        check_cancelled(limits)?;
        Self::try_spawn(command, limits)
            .context(|| format!("cannot run {}", command.get_program().display()))
    }

    fn try_spawn(command: &mut Command, limits: Limits<'a>) -> io::Result<Self> {
        let group = ProcessGroup::new(!limits.grace.is_zero())?;
        let mut child = group.spawn(command.stdout(Stdio::piped()).stderr(Stdio::piped()))?;
        let stdin = child.stdin.take();
        let stdout = child.stdout.take().expect("it is piped");
        let stderr = child.stderr.take().expect("it is piped");
        let program = Path::new(command.get_program());
        let name = program.file_name().unwrap_or_default();
        let process = Self {
            name: name.to_string_lossy().into_owned(),
            pidfd: pidfd_open(Pid::from_child(&child), PidfdFlags::empty()).ok(),
            child,
            stdin,
            stdout,
            stderr: Stderr::new(stderr),
            limits,
            group,
        };
        let pipes = [
            process.stdin.as_ref().map(AsFd::as_fd),
            process.stderr.pipe(),
        ];
        for pipe in pipes.into_iter().flatten() {
            ioctl_fionbio(pipe, true)?;
        }
        Ok(process)
    }

    /// Passes each line of the standard error to `on_line`, during the calls that wait.
    #[must_use]
    pub(crate) fn on_stderr_line(mut self, on_line: LineHandler<'a>) -> Self {
        self.stderr.on_line = Some(on_line);
        self
    }

    /// Changes the idle timeout for the calls that follow.
    pub(crate) fn set_idle_timeout(&mut self, timeout: Duration) {
        self.limits.idle_timeout = Some(timeout);
    }

    /// Closes the standard input, reads the rest of the output, and waits for the child to exit.
    pub(crate) fn finish(&mut self) -> Result<Output> {
        self.stdin = None;
        let mut stdout = Vec::new();
        if let Err(error) = self.read_to_end(&mut stdout) {
            let error = error.downcast::<Error>();
            return Err(error.unwrap_or_else(|cause| self.cannot_wait(cause)));
        }
        self.wait_for(Awaited::Exit)?;
        let status = self.child.wait().map_err(|cause| self.cannot_wait(cause))?;
        self.group.signal(Signal::KILL);
        Ok(Output {
            status,
            stdout,
            stderr: self.stderr.finish(),
        })
    }

    /// Waits until the awaited pipe is ready, and returns `true`, or until the child has exited with
    /// the pipe still not ready. A grandchild, such as an SSH master, may keep a pipe open for ever.
    fn wait_for(&mut self, awaited: Awaited) -> Result<bool> {
        let mut last_activity = Instant::now();
        loop {
            check_cancelled(self.limits)?;
            // Checked before the pipe, so that nothing the child wrote before it exited is missed.
            let exit = self.child.try_wait();
            let has_exited = exit.map_err(|cause| self.cannot_wait(cause))?.is_some();
            let timeout = if has_exited {
                Timespec::default()
            } else {
                TICK
            };
            let is_ready = self.poll(awaited, timeout)?;
            if self.stderr.read_available() {
                last_activity = Instant::now();
            }
            if is_ready || has_exited {
                return Ok(is_ready);
            }
            if let Some(limit) = self.limits.idle_timeout
                && last_activity.elapsed() > limit
            {
                let limit = humantime::format_duration(limit);
                let message = format!("{} gave no answer for {limit}, and was stopped", self.name);
                return Err(Error::new(Kind::Stalled, message));
            }
        }
    }

    /// Sleeps until something happens, and returns whether the awaited pipe is ready.
    fn poll(&self, awaited: Awaited, timeout: Timespec) -> Result<bool> {
        let pipe = match (awaited, &self.stdin) {
            (Awaited::Readable, _) => Some(PollFd::new(&self.stdout, PollFlags::IN)),
            (Awaited::Writable, Some(stdin)) => Some(PollFd::new(stdin, PollFlags::OUT)),
            (Awaited::Writable, None) | (Awaited::Exit, _) => None,
        };
        let has_pipe = pipe.is_some();
        let others: [Option<BorrowedFd<'_>>; 2] =
            [self.stderr.pipe(), self.pidfd.as_ref().map(AsFd::as_fd)];
        let mut polled = Vec::from_iter(pipe);
        for descriptor in others.into_iter().flatten() {
            polled.push(PollFd::from_borrowed_fd(descriptor, PollFlags::IN));
        }
        rustix::io::retry_on_intr(|| poll(&mut polled, Some(&timeout)))
            .map_err(|cause| self.cannot_wait(cause))?;
        Ok(has_pipe && !polled[0].revents().is_empty())
    }

    fn cannot_wait(&self, cause: impl Into<io::Error>) -> Error {
        Error::io(format_args!("cannot wait for {}", self.name), cause)
    }

    /// Asks the group to end, and gives the child its grace period.
    fn terminate(&mut self) {
        self.group.signal(Signal::TERM);
        // A stopped process would not see the request.
        self.group.signal(Signal::CONT);
        self.stderr.on_line = None;
        let start = Instant::now();
        while matches!(self.child.try_wait(), Ok(None)) && start.elapsed() < self.limits.grace {
            let _ = self.poll(Awaited::Exit, TICK);
            self.stderr.read_available();
        }
    }
}

impl Read for Process<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.wait_for(Awaited::Readable).map_err(Error::into_io)? {
            self.stdout.read(buffer)
        } else {
            Ok(0)
        }
    }
}

impl Write for Process<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        loop {
            let stdin = self.stdin.as_mut().ok_or(Errno::PIPE)?;
            match stdin.write(bytes) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                result => return result,
            }
            if !self.wait_for(Awaited::Writable).map_err(Error::into_io)? {
                return Err(Errno::PIPE.into());
            }
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for Process<'_> {
    fn drop(&mut self) {
        self.stdin = None;
        if !self.limits.grace.is_zero() {
            self.terminate();
        }
        self.group.signal(Signal::KILL);
        // The child may have left the group.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

fn check_cancelled(limits: Limits<'_>) -> Result<()> {
    match limits.cancel {
        Some(cancel) if cancel.load(Ordering::Relaxed) => Err(Error::cancelled()),
        _ => Ok(()),
    }
}
