//! Runs Nix so that it can neither hang the loop nor outlive it.

use std::os::unix::process::ExitStatusExt;
use std::process::{ExitStatus, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{
    Pid, Signal, getpid, getppid, kill_process_group, set_parent_process_death_signal,
};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader};
use tokio::process::{Child, Command};

use super::Nix;
use super::log::Log;
use crate::error::{Context, Error, Result};
use crate::sys::programs;

/// How long Nix gets to stop its builders before it is killed.
const GRACE: Duration = Duration::from_secs(2);
/// How long its output is read after it has ended. An SSH master may keep the pipes open.
const LINGER: Duration = Duration::from_millis(200);
const MAX_LINE: u64 = 1 << 20;

#[derive(Clone, Copy)]
pub(super) enum Tool {
    Nix,
    Store,
}

impl Nix {
    pub(super) fn command(&self, tool: Tool) -> Result<Command> {
        let name = match tool {
            Tool::Nix => "nix",
            Tool::Store => "nix-store",
        };
        let mut command = Command::from(programs::command(name)?);
        command.current_dir(&self.repo);
        command.args(["--extra-experimental-features", "nix-command flakes"]);
        command.args(["--log-format", "internal-json"]);
        Ok(command)
    }

    /// Gives what the command printed. Dropping the future stops it.
    pub(super) async fn run(&self, tool: Tool, command: Command) -> Result<Vec<u8>> {
        let mut child = spawn(tool, command)?;
        let pipes = child.stdout.take().zip(child.stderr.take());
        let (mut stdout, stderr) = pipes.expect("both were piped");
        let mut stderr = BufReader::new(stderr).take(MAX_LINE);
        let mut group = Group(Some(child));
        let mut log = Log::new(&*self.listener);
        let (mut output, mut line) = (Vec::new(), Vec::new());
        let (mut printing, mut logging, mut status) = (true, true, None);
        while printing || logging || status.is_none() {
            let patience = if status.is_some() {
                LINGER
            } else {
                self.patience
            };
            tokio::select! {
                biased;
                read = stdout.read_buf(&mut output), if printing => printing = read.is_ok_and(|n| n > 0),
                read = stderr.read_until(b'\n', &mut line), if logging => {
                    logging = read.is_ok() && !line.is_empty();
                    log.read(&String::from_utf8_lossy(&line));
                    line.clear();
                    stderr.set_limit(MAX_LINE);
                }
                ended = group.wait(), if status.is_none() => status = Some(ended?),
                () = tokio::time::sleep(patience) => match status {
                    Some(_) => break,
                    None => return Err(silent(patience)),
                },
            }
        }
        match status.filter(|status| !status.success()) {
            None => Ok(output),
            Some(status) => Err(failed(status, log.complaint())),
        }
    }
}

fn spawn(tool: Tool, mut command: Command) -> Result<Child> {
    // A build must get the chance to stop its builders. An evaluation may not listen.
    let signal = match tool {
        Tool::Nix => Signal::KILL,
        Tool::Store => Signal::TERM,
    };
    let parent = getpid();
    let die_with_parent = move || {
        set_parent_process_death_signal(Some(signal))?;
        match getppid() == Some(parent) {
            true => Ok(()),
            false => Err(rustix::io::Errno::SRCH.into()),
        }
    };
    // SAFETY: the closure makes two system calls, and neither allocates nor takes a lock.
    unsafe { command.pre_exec(die_with_parent) };
    command.process_group(0);
    command.stdout(Stdio::piped()).stderr(Stdio::piped());
    let spawned = command.spawn();
    spawned.context(|| format!("cannot run {}", command.as_std().get_program().display()))
}

/// A child and its process group, which is stopped if this is dropped first.
struct Group(Option<Child>);

impl Group {
    async fn wait(&mut self) -> Result<ExitStatus> {
        let child = self.0.as_mut().expect("only `drop` takes it");
        child.wait().await.context(|| "cannot wait for Nix")
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        let Some(mut child) = self.0.take() else {
            return;
        };
        // It has an id until it is reaped, and so long the id is nobody else's.
        let Some(pid) = child.id().and_then(|id| Pid::from_raw(id.cast_signed())) else {
            return;
        };
        let signal = move |signal| kill_process_group(pid, signal).ok();
        signal(Signal::TERM);
        signal(Signal::CONT);
        let finish = move || {
            let start = Instant::now();
            while matches!(child.try_wait(), Ok(None)) {
                if start.elapsed() > GRACE {
                    signal(Signal::KILL);
                }
                std::thread::sleep(Duration::from_millis(20));
            }
        };
        if std::thread::Builder::new().spawn(finish).is_err() {
            signal(Signal::KILL);
        }
    }
}

fn silent(patience: Duration) -> Error {
    let patience = humantime::format_duration(patience);
    Error::failure(format!(
        "Nix gave no sign of life for {patience}, and was stopped"
    ))
    .hint("run `turnkey refresh` to try again, or raise `nix_timeout` in turnkey.toml")
}

fn failed(status: ExitStatus, complaint: String) -> Error {
    match status.signal() {
        Some(signal) => {
            Error::failure(format!("Nix was killed by signal {signal}\n{complaint}").trim_end())
                .hint("run `turnkey refresh` to try again")
        }
        None if complaint.is_empty() => Error::failure(format!("Nix failed with {status}")),
        None => Error::failure(complaint),
    }
}
