//! Runs a step's command so that nothing which it starts outlives it, or this process.

use std::io::{PipeReader, Read};
use std::path::Path;
use std::process::{Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, PidfdFlags, pidfd_open};

use super::environment::Variables;
use crate::error::{Context, Result};
use crate::sys::process_group::{Group, SHELL};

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
    let command = &mut group.command;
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
    let (reader, writer) = std::io::pipe()?;
    rustix::io::ioctl_fionbio(&reader, true)?;
    let mut command = Command::new(SHELL);
    command
        .args(["-c", ENTER, "sh"])
        .env_clear()
        .current_dir("/");
    command.arg(directory).envs(variables).stdin(Stdio::null());
    match words {
        // The step's own PATH need not lead to a shell.
        [program, rest @ ..] if program == "sh" => command.arg(SHELL).args(rest),
        _ => command.args(words),
    };
    command.stdout(writer.try_clone()?).stderr(writer);
    Ok((Group::spawn(&mut command)?, reader))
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
