//! Starting a mount in the background.
//!
//! The background process shares its caller's stderr until the view answers, so a refusal is
//! reported as in the foreground. It then says so on stdout, a pipe, and lets go of both.

use std::io::Read;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, ExitCode, Stdio};

use super::log_file::LogFile;
use super::{output, progress, supervise};
use crate::error::{Context, Result};

/// This program, with no standard input.
pub(super) fn own_program() -> Result<Command> {
    let program = std::env::current_exe().context(|| "cannot find the turnkey program")?;
    let mut command = Command::new(program);
    command.stdin(Stdio::null());
    Ok(command)
}

/// Runs a `mount --detached`, and gives it once its view answers, or else its exit status.
pub(super) fn start(command: &mut Command) -> Result<Result<Child, ExitCode>> {
    command.stdout(Stdio::piped()).env_remove("NOTIFY_SOCKET");
    // SAFETY: both system calls are safe between fork and exec, and neither touches memory.
    unsafe {
        command.pre_exec(|| {
            // Whoever gave us a pipe or a lock must not find it held for as long as the mount lasts.
            libc::syscall(
                libc::SYS_close_range,
                3,
                u32::MAX,
                libc::CLOSE_RANGE_CLOEXEC,
            );
            Ok(rustix::process::setsid().map(drop)?)
        });
    }
    let cannot = || "cannot start the mount in the background";
    let mut child = command.spawn().context(cannot)?;
    let mut pipe = child.stdout.take().expect("it is piped");
    if pipe.read_exact(&mut [0]).is_ok() {
        return Ok(Ok(child));
    }
    Ok(Err(supervise::exit_code(child.wait().context(cannot)?)))
}

/// Sends stderr to `log` from now on, and lets [`start`] return.
pub(super) fn leave_caller(log: &Path, announcement: Option<&String>) -> Result<()> {
    let cannot = || format!("cannot write {}", log.display());
    let log_file = LogFile::create(log).context(cannot)?;
    if let Some(text) = announcement {
        progress::note(text);
    }
    // If the caller has gone, the mount goes on without it.
    let tell_caller = || _ = output::write("\n");
    log_file.take_over_output(tell_caller).context(cannot)
}
