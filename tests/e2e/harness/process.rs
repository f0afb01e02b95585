//! Child processes that cannot hang a test or outlive it.

use std::fmt;
use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Command};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, poll};
use rustix::process::{Pid, PidfdFlags, Signal, kill_process, pidfd_open};

use super::PATIENCE;

/// Runs a [`Command`] with its output captured.
pub trait Run {
    /// Starts it in the background.
    fn start(&mut self) -> Process;

    /// Runs it to its end.
    #[track_caller]
    fn run(&mut self) -> Output {
        self.start().finish()
    }
}

impl Run for Command {
    fn start(&mut self) -> Process {
        let [stdout, stderr] = [(); 2].map(|()| tempfile::tempfile().unwrap());
        self.stdout(stdout.try_clone().unwrap());
        self.stderr(stderr.try_clone().unwrap());
        let arguments: Vec<_> = self.get_args().collect();
        let name = format!("{:?} {arguments:?}", self.get_program());
        let child = self.spawn().unwrap_or_else(|e| panic!("{name}: {e}"));
        Process {
            name,
            child,
            stdout,
            stderr,
        }
    }
}

/// A running child. Dropping it kills it.
pub struct Process {
    name: String,
    child: Child,
    stdout: File,
    stderr: File,
}

impl Process {
    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    /// What it has printed so far.
    pub fn stdout(&self) -> String {
        contents(&self.stdout)
    }

    /// What it has logged so far.
    pub fn stderr(&self) -> String {
        contents(&self.stderr)
    }

    /// Waits for its end.
    #[track_caller]
    pub fn finish(&mut self) -> Output {
        let ended = self.ends_within(PATIENCE);
        assert!(ended, "{} hangs:\n{}", self.name, self.stderr());
        let status = self.child.wait().unwrap();
        Output {
            code: status.code().or(status.signal().map(|n| 128 + n)).unwrap(),
            stdout: self.stdout(),
            stderr: self.stderr(),
        }
    }

    pub(super) fn ends_within(&mut self, limit: Duration) -> bool {
        !self.is_running() || readable(&[&self.pidfd()], limit).is_some()
    }

    pub(super) fn pidfd(&self) -> std::os::fd::OwnedFd {
        pidfd_open(Pid::from_child(&self.child), PidfdFlags::empty()).unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // A caller that a broken mount holds cannot die, so this wait has a limit too.
        if self.child.kill().is_ok() && self.ends_within(Duration::from_secs(5)) {
            self.child.wait().unwrap();
        }
    }
}

/// Waits for the first of `files` that can be read.
pub(super) fn readable(files: &[&dyn AsFd], limit: Duration) -> Option<usize> {
    let watch = |file| PollFd::from_borrowed_fd(AsFd::as_fd(file), PollFlags::IN);
    let mut polled: Vec<_> = files.iter().copied().map(watch).collect();
    rustix::io::retry_on_intr(|| poll(&mut polled, Some(&limit.try_into().unwrap()))).unwrap();
    polled.iter().position(|file| !file.revents().is_empty())
}

fn contents(file: &File) -> String {
    let mut bytes = vec![0; file.metadata().unwrap().len().try_into().unwrap()];
    file.read_exact_at(&mut bytes, 0).unwrap();
    String::from_utf8_lossy(&bytes).into_owned()
}

/// How a process ended. It displays like a terminal, for snapshots.
#[derive(Debug)]
pub struct Output {
    /// As a shell gives it: 128 + N after signal N.
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Output {
    /// Asserts success, and gives stdout.
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, 0, "{self}");
        self.stdout
    }

    /// Asserts success, and parses stdout.
    #[track_caller]
    pub fn json(self) -> serde_json::Value {
        serde_json::from_str(&self.ok()).unwrap()
    }

    /// Asserts the exit status and a part of the message, and gives stderr.
    #[track_caller]
    pub fn fails(self, code: i32, message: &str) -> String {
        assert_eq!(self.code, code, "{self}");
        assert!(self.stderr.contains(message), "no {message:?} in:\n{self}");
        self.stderr
    }
}

impl fmt::Display for Output {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.stdout)?;
        if !self.stderr.is_empty() {
            write!(f, "--- stderr\n{}", self.stderr)?;
        }
        if self.code != 0 {
            writeln!(f, "--- exit status {}", self.code)?;
        }
        Ok(())
    }
}
