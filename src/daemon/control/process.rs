//! What `/proc` says about another process.

use std::time::Duration;

use rustix::event::{PollFd, PollFlags, poll};
use rustix::process::{Pid, PidfdFlags, pidfd_open};

struct Status(String);

impl Status {
    fn of(pid: u32) -> Option<Self> {
        let bytes = std::fs::read(format!("/proc/{pid}/status")).ok()?;
        Some(Self(String::from_utf8_lossy(&bytes).into_owned()))
    }

    fn field(&self, name: &str) -> Option<&str> {
        let mut lines = self.0.lines();
        lines.find_map(|line| Some(line.strip_prefix(name)?.strip_prefix(':')?.trim()))
    }

    fn has_signal(&self, field: &str, signal: i32) -> bool {
        let mask = self.field(field).map(|hex| u128::from_str_radix(hex, 16));
        matches!(mask, Some(Ok(mask)) if mask & 1 << (signal - 1) != 0)
    }
}

/// Whether `pid` has been killed. It may still hold its locks and sockets, for as long as one of
/// its threads is stuck in the kernel.
pub(super) fn is_dying(pid: u32) -> bool {
    let Some(status) = Status::of(pid) else {
        return false;
    };
    let killed = |field| status.has_signal(field, libc::SIGKILL);
    let state = status.field("State").unwrap_or_default();
    state.starts_with(['Z', 'X']) || killed("SigPnd") || killed("ShdPnd")
}

/// Whether `pid` is `ancestor` or was started by it, at any remove.
pub(crate) fn descends_from(pid: u32, ancestor: u32) -> bool {
    let parent = |&pid: &u32| Status::of(pid)?.field("PPid")?.parse().ok();
    // Process ids are used again, so a walk that races with exits could go round in a circle.
    let mut line = std::iter::successors(Some(pid), parent).take(4096);
    line.any(|pid| pid == ancestor)
}

/// Whether this process ignores `signal`.
pub(crate) fn ignores(signal: i32) -> bool {
    Status::of(std::process::id()).is_some_and(|status| status.has_signal("SigIgn", signal))
}

/// Gives `pid`, which is on its way out, a moment to end.
pub(super) fn wait_for_exit(pid: u32) {
    let limit = Duration::from_secs(5);
    let pid = pid.try_into().ok().and_then(Pid::from_raw);
    if let Some(Ok(process)) = pid.map(|pid| pidfd_open(pid, PidfdFlags::empty())) {
        let mut watched = [PollFd::new(&process, PollFlags::IN)];
        let _ = poll(&mut watched, limit.try_into().ok().as_ref());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_child_is_dying_from_the_moment_that_it_is_killed() {
        let mut child = std::process::Command::new("sleep")
            .arg("60")
            .spawn()
            .unwrap();
        assert!(descends_from(child.id(), std::process::id()));
        assert!(!descends_from(std::process::id(), child.id()));
        assert!(!is_dying(child.id()));
        child.kill().unwrap();
        assert!(is_dying(child.id()));
        child.wait().unwrap();
    }
}
