//! What `/proc` says about a caller.

use super::log::DecisionLog;
use crate::policy::{Access, POLICY_VARIABLE, TIMEOUT_VARIABLE};
use crate::sys::proc::{Environment, Status, signal_mask};

/// These free a caller even if it handles them.
const REQUESTS_TO_STOP: u64 =
    signal_mask(&[libc::SIGINT, libc::SIGTERM, libc::SIGHUP, libc::SIGQUIT]);
/// Left to their default action, these do not end a process, and all others do.
const HARMLESS: u64 = signal_mask(&[
    libc::SIGCHLD,
    libc::SIGCONT,
    libc::SIGURG,
    libc::SIGWINCH,
    libc::SIGSTOP,
    libc::SIGTSTP,
    libc::SIGTTIN,
    libc::SIGTTOU,
]);

/// What the variables that the process was started with say. It is read for each request, since
/// a process gets new ones when it runs another program.
pub(super) fn access(pid: u32, log: &DecisionLog) -> Access {
    let environment = Environment::of(pid);
    // One bad variable leaves the other in force.
    let only = |wanted: &str| {
        let access =
            Access::from_variables(|name| environment.get(name).filter(|_| name == wanted));
        access.unwrap_or_else(|error| {
            log.bad_variable(&error);
            Access::default()
        })
    };
    only(POLICY_VARIABLE).or(only(TIMEOUT_VARIABLE))
}

/// Whether the thread is one of the daemon's.
pub(super) fn is_own(thread: u32) -> bool {
    describe(thread).0 == std::process::id()
}

pub(super) fn is_interrupted(pid: u32) -> bool {
    Status::of(pid).is_some_and(|status| has_stopping_signal(&status))
}

/// Whether the thread is waiting inside a rename. `None` if the kernel will not say, as under
/// Yama's `ptrace_scope`.
pub(super) fn is_renaming(thread: u32) -> Option<bool> {
    const RENAMES: &[libc::c_long] = &[
        libc::SYS_renameat2,
        #[cfg(target_arch = "x86_64")]
        libc::SYS_rename,
        #[cfg(target_arch = "x86_64")]
        libc::SYS_renameat,
        // `renameat`, which `libc` does not name on every target.
        #[cfg(target_arch = "aarch64")]
        38,
    ];
    let line = std::fs::read_to_string(format!("/proc/{thread}/syscall")).ok()?;
    let number = line.split(' ').next()?.parse();
    Some(number.is_ok_and(|number| RENAMES.contains(&number)))
}

/// The process that a thread belongs to, and its name.
pub(super) fn describe(thread: u32) -> (u32, String) {
    let field = |pid: u32, name: &str| Some(Status::of(pid)?.field(name)?.to_owned());
    let process = field(thread, "Tgid").and_then(|id| id.parse().ok());
    let process = process.unwrap_or(thread);
    (
        process,
        field(process, "Name").unwrap_or_else(|| "?".to_owned()),
    )
}

/// Few programs retry a `stat` after `EINTR`, so a signal that the caller would survive anyway
/// leaves it waiting.
fn has_stopping_signal(status: &Status) -> bool {
    let pending = status.pending_signals() & !status.signals("SigBlk") & !status.signals("SigIgn");
    pending & (REQUESTS_TO_STOP | !(HARMLESS | status.signals("SigCgt"))) != 0
}

#[cfg(test)]
mod tests {
    use super::*;
    use libc::{SIGABRT, SIGALRM, SIGCHLD, SIGINT, SIGKILL, SIGTSTP};

    #[test]
    fn only_fatal_signals_and_requests_to_stop_free_a_caller() {
        let frees = |pending, blocked: &[i32], caught: &[i32]| {
            let [pending, blocked, caught] = [&[pending], blocked, caught].map(signal_mask);
            has_stopping_signal(&Status(format!(
                "ShdPnd:\t{pending:x}\nSigBlk:\t{blocked:x}\nSigCgt:\t{caught:x}\n"
            )))
        };
        assert!(frees(SIGKILL, &[], &[]));
        assert!(frees(SIGABRT, &[], &[]));
        assert!(frees(SIGINT, &[], &[SIGINT]));
        assert!(!frees(SIGINT, &[SIGINT], &[]));
        assert!(!frees(SIGALRM, &[], &[SIGALRM]));
        assert!(!frees(SIGCHLD, &[], &[]));
        assert!(!frees(SIGTSTP, &[], &[]));
    }
}
