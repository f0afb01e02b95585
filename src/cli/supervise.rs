//! Runs a command as if it stood in our place: it gets our signals, and we return its exit status.
//!
//! This is the one child that does not go through `sys::process`, because it must keep the terminal,
//! the process group and the descriptors of its caller. It waits with `sigwaitinfo` and no handler, so
//! the child inherits each signal's disposition, such as a SIGHUP that `nohup` ignores.

use std::io;
use std::mem::MaybeUninit;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitCode, ExitStatus};

use rustix::process::{Pid, Signal, kill_process, set_parent_process_death_signal};

const FORWARDED: [Signal; 6] = [
    Signal::HUP,
    Signal::INT,
    Signal::QUIT,
    Signal::TERM,
    Signal::USR1,
    Signal::USR2,
];

/// Runs `command` to its end. The signals stay blocked afterwards, so that cleaning up is not cut
/// short. The process must have no other thread, which would take them instead.
pub(super) fn run(command: &mut Command) -> io::Result<ExitStatus> {
    let awaited = signal_set(FORWARDED.into_iter().chain([Signal::CHILD]));
    let mut before = signal_set([]);
    // SAFETY: both sets are initialised, and the closure makes only calls that are safe between
    // fork and exec. No handler is replaced: SIGCHLD is at most ignored, which would hide the status.
    unsafe {
        libc::signal(libc::SIGCHLD, libc::SIG_DFL);
        libc::pthread_sigmask(libc::SIG_BLOCK, &raw const awaited, &raw mut before);
        command.pre_exec(move || {
            libc::pthread_sigmask(libc::SIG_SETMASK, &raw const before, std::ptr::null_mut());
            // SIGKILL cannot be passed on, and it takes the hold or the view from under the command.
            Ok(set_parent_process_death_signal(Some(Signal::TERM))?)
        });
    }
    let mut child = command.spawn()?;
    // SAFETY: it takes and gives a plain number. That is zero if the leader is in another PID
    // namespace, which `rustix` does not allow for.
    let leads_session = unsafe { libc::getsid(0) }.cast_unsigned() == std::process::id();
    loop {
        if let Some(status) = child.try_wait()? {
            return Ok(status);
        }
        let mut details = MaybeUninit::<libc::siginfo_t>::zeroed();
        // SAFETY: the set is initialised, and all zeros are a valid `siginfo_t` if the call fails.
        let details = unsafe {
            libc::sigwaitinfo(&raw const awaited, details.as_mut_ptr());
            details.assume_init()
        };
        let Some(signal) = FORWARDED
            .into_iter()
            .find(|s| s.as_raw() == details.si_signo)
        else {
            continue;
        };
        // A terminal signals the whole group, except that it hangs up on the session's leader alone.
        if details.si_code != libc::SI_KERNEL || signal == Signal::HUP && leads_session {
            let _ = kill_process(Pid::from_child(&child), signal);
        }
    }
}

/// The status as a shell would give it.
pub(super) fn exit_code(status: ExitStatus) -> ExitCode {
    let code = status.code().or(status.signal().map(|signal| 128 + signal));
    code.and_then(|code| u8::try_from(code).ok())
        .map_or(ExitCode::FAILURE, ExitCode::from)
}

fn signal_set(signals: impl IntoIterator<Item = Signal>) -> libc::sigset_t {
    let mut set = MaybeUninit::uninit();
    // SAFETY: `sigemptyset` initialises the set, and each number is a valid signal.
    unsafe {
        libc::sigemptyset(set.as_mut_ptr());
        for signal in signals {
            libc::sigaddset(set.as_mut_ptr(), signal.as_raw());
        }
        set.assume_init()
    }
}
