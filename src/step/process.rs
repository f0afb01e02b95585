//! Runs a step's command so that nothing which it starts outlives it, or this process.

use std::io::{PipeReader, Read};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, PidfdFlags, Signal, kill_process_group, pidfd_open};

use super::environment::Variables;
use crate::error::{Context, Result};

const SHELL: &str = "/bin/sh";

/// Leads the command's process group, and kills it when its input ends, which happens however this
/// process dies. A parent-death signal would reach the command but not its children.
const GUARD: &str = "trap '' HUP INT QUIT TERM; read -r _; kill -s KILL 0";

/// Until its `exec`, a child holds our FUSE device. If it entered the view before then and we were
/// killed, it would wait for itself.
const ENTER: &str = r#"cd "$1" || exit; unset OLDPWD; shift; exec "$@""#;

const LONGEST_LINE: usize = 16 * 1024;
const CANCEL_INTERVAL: Timespec = Timespec {
    tv_sec: 0,
    tv_nsec: 50_000_000,
};

/// Held while mounting and while spawning: a descriptor from `fusermount3` is inheritable for a moment.
pub(super) static DESCRIPTORS: Mutex<()> = Mutex::new(());

/// Processes that are killed when this is dropped.
struct Group {
    guard: Child,
    command: Option<Child>,
}

impl Group {
    fn kill(&mut self) {
        // The guard is reaped last, so its number cannot be another group's yet.
        let _ = kill_process_group(Pid::from_child(&self.guard), Signal::KILL);
        if let Some(command) = &mut self.command {
            let _ = command.kill();
        }
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        self.kill();
        for child in self.command.iter_mut().chain([&mut self.guard]) {
            let _ = child.wait();
        }
    }
}

/// Gives each line that the command prints to `log`, and its status, or `None` if it was cancelled.
pub(super) fn run(
    words: &[String],
    directory: &Path,
    variables: &Variables,
    cancel: &AtomicBool,
    log: &mut dyn FnMut(&str),
) -> Result<Option<ExitStatus>> {
    let (mut group, pipe) =
        start(words, directory, variables).context(|| "cannot start its command")?;
    let mut lines = Lines {
        pipe: Some(pipe),
        partial: Vec::new(),
    };
    let command = group.command.as_mut().expect("it was started");
    let exit = pidfd_open(Pid::from_child(command), PidfdFlags::empty()).ok();
    let status = loop {
        let status = command
            .try_wait()
            .context(|| "cannot wait for its command")?;
        if status.is_some() || cancel.load(Ordering::Relaxed) {
            break status;
        }
        let pipe = lines
            .pipe
            .iter()
            .map(|pipe| PollFd::new(pipe, PollFlags::IN));
        let exit = exit.iter().map(|exit| PollFd::new(exit, PollFlags::IN));
        let _ = poll(
            &mut Vec::from_iter(pipe.chain(exit)),
            Some(&CANCEL_INTERVAL),
        );
        lines.read(log);
    };
    group.kill();
    lines.read(log);
    if !lines.partial.is_empty() {
        lines.end_line(log);
    }
    Ok(status)
}

fn start(
    words: &[String],
    directory: &Path,
    variables: &Variables,
) -> std::io::Result<(Group, PipeReader)> {
    let _descriptors = DESCRIPTORS.lock();
    let shell = |script, group| {
        let mut shell = Command::new(SHELL);
        shell.args(["-c", script, "sh"]).env_clear();
        shell.current_dir("/").process_group(group);
        shell
    };
    let mut guard = shell(GUARD, 0);
    guard.stdin(Stdio::piped());
    let mut group = Group {
        guard: guard.stdout(Stdio::null()).stderr(Stdio::null()).spawn()?,
        command: None,
    };
    let (reader, writer) = std::io::pipe()?;
    rustix::io::ioctl_fionbio(&reader, true)?;
    let mut command = shell(ENTER, Pid::from_child(&group.guard).as_raw_pid());
    command.arg(directory).envs(variables).stdin(Stdio::null());
    match words {
        // The step's own PATH need not lead to a shell.
        [program, rest @ ..] if program == "sh" => command.arg(SHELL).args(rest),
        _ => command.args(words),
    };
    group.command = Some(command.stdout(writer.try_clone()?).stderr(writer).spawn()?);
    Ok((group, reader))
}

/// The command's output, cut into lines.
struct Lines {
    /// `None` once it has ended.
    pipe: Option<PipeReader>,
    partial: Vec<u8>,
}

impl Lines {
    /// Takes what is in the pipe now, and no more, since a writer may never stop.
    fn read(&mut self, log: &mut dyn FnMut(&str)) {
        let Some(pipe) = &mut self.pipe else { return };
        let waiting = rustix::io::ioctl_fionread(&*pipe).unwrap_or(0);
        let mut bytes = vec![0; waiting.max(1) as usize];
        match pipe.read(&mut bytes) {
            Ok(0) => self.pipe = None,
            Ok(length) => {
                for &byte in &bytes[..length] {
                    if byte != b'\n' {
                        self.partial.push(byte);
                    }
                    if byte == b'\n' || self.partial.len() == LONGEST_LINE {
                        self.end_line(log);
                    }
                }
            }
            Err(_) => {}
        }
    }

    fn end_line(&mut self, log: &mut dyn FnMut(&str)) {
        log(String::from_utf8_lossy(&self.partial).trim_end());
        self.partial.clear();
    }
}
