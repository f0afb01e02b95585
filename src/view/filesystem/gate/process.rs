//! What `/proc` says about a caller.

use std::fs;

use super::log::Log;
use crate::policy::Access;

const fn mask(signals: &[i32]) -> u64 {
    match signals {
        [] => 0,
        [signal, rest @ ..] => 1 << (*signal - 1) | mask(rest),
    }
}

/// These free a caller even if it handles them.
const REQUESTS_TO_STOP: u64 = mask(&[libc::SIGINT, libc::SIGTERM, libc::SIGHUP, libc::SIGQUIT]);
/// Left to their default action, these do not end a process, and all others do.
const HARMLESS: u64 = mask(&[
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
pub(super) fn access(pid: u32, log: &Log) -> Access {
    let environment = fs::read(format!("/proc/{pid}/environ")).unwrap_or_default();
    let get = |name: &str| {
        let mut entries = environment.split(|&byte| byte == 0);
        let value =
            entries.find_map(|entry| entry.strip_prefix(name.as_bytes())?.strip_prefix(b"="));
        value.map(|value| String::from_utf8_lossy(value).into_owned())
    };
    // One bad variable leaves the other in force.
    let only = |wanted: &str| {
        let access = Access::from_variables(|name| get(name).filter(|_| name == wanted));
        access.unwrap_or_else(|error| {
            log.bad_variable(&error);
            Access::default()
        })
    };
    only(crate::policy::POLICY_VARIABLE).or(only(crate::policy::TIMEOUT_VARIABLE))
}

pub(super) fn is_interrupted(pid: u32) -> bool {
    wants_out(&status(pid))
}

/// The process that a thread belongs to, and its name.
pub(super) fn describe(thread: u32) -> (u32, String) {
    let process = field(&status(thread), "Tgid").and_then(|id| id.parse().ok());
    let process = process.unwrap_or(thread);
    let name = field(&status(process), "Name").unwrap_or("?").to_owned();
    (process, name)
}

fn status(pid: u32) -> String {
    let bytes = fs::read(format!("/proc/{pid}/status")).unwrap_or_default();
    String::from_utf8_lossy(&bytes).into_owned()
}

fn field<'a>(status: &'a str, name: &str) -> Option<&'a str> {
    status
        .lines()
        .find_map(|line| line.strip_prefix(name)?.strip_prefix(":\t"))
}

/// Few programs retry a `stat` after `EINTR`, so a signal that the caller would survive anyway
/// leaves it waiting.
fn wants_out(status: &str) -> bool {
    let set = |name: &str| {
        field(status, name)
            .and_then(|hex| u64::from_str_radix(hex, 16).ok())
            .unwrap_or(0)
    };
    let pending = (set("SigPnd") | set("ShdPnd")) & !set("SigBlk") & !set("SigIgn");
    pending & (REQUESTS_TO_STOP | !(HARMLESS | set("SigCgt"))) != 0
}

#[cfg(test)]
mod tests {
    use super::*;
    use libc::{SIGABRT, SIGALRM, SIGCHLD, SIGINT, SIGKILL, SIGTSTP};

    #[test]
    fn only_fatal_signals_and_requests_to_stop_free_a_caller() {
        let frees = |pending, blocked: &[i32], caught: &[i32]| {
            let [pending, blocked, caught] = [&[pending], blocked, caught].map(mask);
            wants_out(&format!(
                "ShdPnd:\t{pending:x}\nSigBlk:\t{blocked:x}\nSigCgt:\t{caught:x}\n"
            ))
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
