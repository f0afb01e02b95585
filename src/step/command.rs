//! Runs a step's command, and passes on what it prints.

use std::path::Path;
use std::process::{Command, ExitStatus, Stdio};
use std::sync::atomic::AtomicBool;

use super::environment::Variables;
use crate::error::{Kind, Result};
use crate::sys::process::{Limits, Process, SHELL};

/// Changes to the view, and runs the command with both its output streams on one pipe, so that they
/// stay in order.
///
/// `Command::current_dir` would not do. Until its `exec`, a child holds our FUSE device; if it
/// entered the view before then and we were killed, it would wait for itself.
const ENTER_AND_RUN: &str = r#"cd "$1" || exit; unset OLDPWD; shift; exec "$@" >&2"#;

/// A longer line is logged in pieces.
const MAX_LINE_BYTES: usize = 16 << 10;

/// Passes each line that the command prints to `log`. Returns `None` if it was cancelled.
pub(super) fn run(
    words: &[String],
    directory: &Path,
    variables: &Variables,
    cancel: &AtomicBool,
    log: &mut (dyn FnMut(&str) + Send + Sync),
) -> Result<Option<ExitStatus>> {
    let mut command = Command::new(SHELL);
    command.args(["-c", ENTER_AND_RUN, "sh"]).arg(directory);
    match words {
        // The step's own PATH need not lead to a shell.
        [program, rest @ ..] if program == "sh" => command.arg(SHELL).args(rest),
        _ => command.args(words),
    };
    command.env_clear().envs(variables);
    command.current_dir("/").stdin(Stdio::null());

    let mut log_in_pieces = |mut line: &str| {
        while line.len() > MAX_LINE_BYTES {
            let mut ends = (0..=MAX_LINE_BYTES).rev();
            let end = ends
                .find(|&end| line.is_char_boundary(end))
                .unwrap_or(line.len());
            log(&line[..end]);
            line = &line[end..];
        }
        log(line.trim_end());
    };
    let limits = Limits {
        cancel: Some(cancel),
        ..Limits::default()
    };
    let process = Process::spawn(&mut command, limits);
    match process.and_then(|process| process.on_stderr_line(&mut log_in_pieces).finish()) {
        Ok(output) => Ok(Some(output.status)),
        Err(error) if error.kind() == Kind::Cancelled => Ok(None),
        Err(error) => Err(error),
    }
}
