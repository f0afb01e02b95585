//! What `/proc` says about processes and about the kernel.
//!
//! A process can exit at any moment, so one that cannot be read counts as absent, not as an error.

use std::fs;
use std::os::fd::{AsFd, AsRawFd};
use std::path::PathBuf;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, poll};
use rustix::process::{Pid, PidfdFlags, pidfd_open};

/// The text of `/proc/PID/status` at one moment. The PID may be that of a thread.
pub(crate) struct Status(pub(crate) String);

impl Status {
    pub(crate) fn of(pid: u32) -> Option<Self> {
        let bytes = fs::read(format!("/proc/{pid}/status")).ok()?;
        Some(Self(String::from_utf8_lossy(&bytes).into_owned()))
    }

    /// The value of a field such as `Name`, `Tgid` or `PPid`.
    pub(crate) fn field(&self, name: &str) -> Option<&str> {
        let mut lines = self.0.lines();
        lines.find_map(|line| line.strip_prefix(name)?.strip_prefix(":\t"))
    }

    /// A signal set such as `SigBlk`, in the form of [`signal_mask`].
    pub(crate) fn signals(&self, name: &str) -> u64 {
        let set = self.field(name).map(|hex| u128::from_str_radix(hex, 16));
        // MIPS has 128 signals. Those above 64 do not matter here.
        set.and_then(Result::ok).unwrap_or(0) as u64
    }

    /// The signals that wait for the thread or for its process.
    pub(crate) fn pending_signals(&self) -> u64 {
        self.signals("SigPnd") | self.signals("ShdPnd")
    }

    /// Whether the process has exited or been killed. It may still hold its locks and sockets, for
    /// as long as one of its threads is stuck in the kernel.
    pub(crate) fn is_dying(&self) -> bool {
        let state = self.field("State").unwrap_or_default();
        state.starts_with(['Z', 'X']) || self.pending_signals() & signal_mask(&[libc::SIGKILL]) != 0
    }
}

/// The bits that stand for `signals` in a set from [`Status::signals`].
pub(crate) const fn signal_mask(signals: &[i32]) -> u64 {
    match signals {
        [] => 0,
        [signal, rest @ ..] => 1 << (*signal - 1) | signal_mask(rest),
    }
}

/// Whether this process ignores `signal`.
pub(crate) fn ignores(signal: i32) -> bool {
    Status::of(std::process::id())
        .is_some_and(|status| status.signals("SigIgn") & signal_mask(&[signal]) != 0)
}

/// The arguments of `pid`, each ended by a zero byte. Empty if the process has ended.
pub(crate) fn command_line(pid: u32) -> String {
    let line = fs::read(format!("/proc/{pid}/cmdline")).unwrap_or_default();
    String::from_utf8_lossy(&line).into_owned()
}

/// Whether `pid` is `ancestor` or one of its descendants.
pub(crate) fn descends_from(pid: u32, ancestor: u32) -> bool {
    let parent = |&pid: &u32| Status::of(pid)?.field("PPid")?.parse().ok();
    // Process ids are reused, so a walk that races with exits could go round in a circle.
    let mut ancestors = std::iter::successors(Some(pid), parent).take(4096);
    ancestors.any(|pid| pid == ancestor)
}

/// Waits up to `limit` for `pid` to exit. It need not be a child of this process.
pub(crate) fn wait_for_exit(pid: u32, limit: Duration) {
    let pid = pid.try_into().ok().and_then(Pid::from_raw);
    if let Some(Ok(pidfd)) = pid.map(|pid| pidfd_open(pid, PidfdFlags::empty())) {
        let mut polled = [PollFd::new(&pidfd, PollFlags::IN)];
        let _ = poll(&mut polled, limit.try_into().ok().as_ref());
    }
}

/// The variables that a process's current program was started with.
pub(crate) struct Environment(Vec<u8>);

impl Environment {
    /// Empty if the process is gone or belongs to another user.
    pub(crate) fn of(pid: u32) -> Self {
        Self(fs::read(format!("/proc/{pid}/environ")).unwrap_or_default())
    }

    pub(crate) fn get(&self, name: &str) -> Option<String> {
        let mut entries = self.0.split(|&byte| byte == 0);
        let value =
            entries.find_map(|entry| entry.strip_prefix(name.as_bytes())?.strip_prefix(b"="))?;
        Some(String::from_utf8_lossy(value).into_owned())
    }
}

/// A path that leads to the open file, for calls that take no descriptor.
pub(crate) fn fd_path(file: impl AsFd) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_fd().as_raw_fd()).into()
}

/// The value of a kernel setting, such as `kernel/random/boot_id`.
pub(crate) fn sysctl(name: &str) -> Option<String> {
    let text = fs::read_to_string(format!("/proc/sys/{name}")).ok()?;
    Some(text.trim().to_owned())
}

#[cfg(test)]
mod tests {
    use std::process::{Command, Stdio};

    use super::*;

    #[test]
    fn a_child_is_described_and_is_dying_from_the_moment_that_it_is_killed() {
        let mut command = Command::new("sh");
        command.args(["-c", "echo; read -r _"]).env("A", "b=c");
        command.stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = command.spawn().unwrap();
        // The environment can be read only once the program runs.
        std::io::Read::read_exact(child.stdout.as_mut().unwrap(), &mut [0]).unwrap();
        assert_eq!(Environment::of(child.id()).get("A").unwrap(), "b=c");
        assert!(descends_from(child.id(), std::process::id()));
        assert!(!descends_from(std::process::id(), child.id()));
        assert!(!Status::of(child.id()).unwrap().is_dying());
        child.kill().unwrap();
        assert!(Status::of(child.id()).unwrap().is_dying());
        child.wait().unwrap();
    }
}
