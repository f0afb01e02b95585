//! A line to the store, through `nix-daemon --stdio`.
//!
//! That program reads Nix's own configuration, and so reaches whichever store the user's other Nix
//! commands do: it relays to the system's daemon, or opens a single-user store itself.

use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::os::fd::AsFd;
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::{ioctl_fionbio, retry_on_intr};

use crate::error::{Context, Error, Result};
use crate::sys::programs;

/// How long Nix may neither read nor answer. It hashes and registers a large tree in silence.
const PATIENCE: Duration = Duration::from_secs(600);
/// How long it gets to clean up once its input is closed.
const GRACE: Duration = Duration::from_secs(5);
const MAX_LAST_WORDS: u64 = 4096;

pub(super) struct Pipe {
    child: Child,
    input: Option<ChildStdin>,
    output: ChildStdout,
    complaints: File,
}

impl Pipe {
    pub(super) fn open() -> Result<Self> {
        let missing = |error: Error| error.hint("install Nix; `fileset hash` works without it");
        let mut command = programs::command("nix-daemon").map_err(missing)?;
        // By default Nix holds the first 32 MiB of an archive in memory, and copies them.
        command.args(["--stdio", "--option", "nar-buffer-size", "1048576"]);
        Self::spawn(command).context(|| "cannot start nix-daemon")
    }

    fn spawn(mut command: Command) -> io::Result<Self> {
        let complaints = File::from(rustix::fs::memfd_create(
            "nix-daemon-stderr",
            rustix::fs::MemfdFlags::CLOEXEC,
        )?);
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(complaints.try_clone()?)
            .spawn()?;
        Ok(Self {
            input: child
                .stdin
                .take()
                .filter(|i| ioctl_fionbio(i, true).is_ok()),
            output: child.stdout.take().ok_or(io::ErrorKind::BrokenPipe)?,
            child,
            complaints,
        })
    }

    /// Why the program ended.
    pub(super) fn last_words(&mut self) -> String {
        let status = self.stop();
        let mut words = Vec::new();
        let _ = self.complaints.rewind();
        let _ = (&self.complaints)
            .take(MAX_LAST_WORDS)
            .read_to_end(&mut words);
        let status = status.map_or_else(|error| error.to_string(), |status| status.to_string());
        format!(
            "nix-daemon ended ({status})\n{}",
            String::from_utf8_lossy(&words)
        )
    }

    fn stop(&mut self) -> io::Result<std::process::ExitStatus> {
        self.input = None;
        // With no events asked for, only the closing of the other end is reported.
        if wait(&self.output, PollFlags::empty(), GRACE).is_err() {
            self.child.kill()?;
        }
        self.child.wait()
    }
}

impl Drop for Pipe {
    fn drop(&mut self) {
        let _ = self.stop();
    }
}

impl Read for Pipe {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        wait(&self.output, PollFlags::IN, PATIENCE)?;
        self.output.read(buffer)
    }
}

impl Write for Pipe {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let input = self.input.as_mut().ok_or(io::ErrorKind::BrokenPipe)?;
        wait(&*input, PollFlags::OUT, PATIENCE)?;
        input.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn wait(end: impl AsFd, event: PollFlags, limit: Duration) -> io::Result<()> {
    let timeout = Timespec::try_from(limit).map_err(io::Error::other)?;
    match retry_on_intr(|| poll(&mut [PollFd::new(&end, event)], Some(&timeout)))? {
        0 => Err(io::Error::new(
            io::ErrorKind::TimedOut,
            format!("Nix has not answered for {} seconds", limit.as_secs()),
        )),
        _ => Ok(()),
    }
}
