//! Process groups that cannot outlive this process.

use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use rustix::fs::{Mode, OFlags};
use rustix::process::{Pid, Resource, Signal, getrlimit, kill_process_group};

/// The one shell that every Linux system has, NixOS included.
pub(crate) const SHELL: &str = "/bin/sh";

/// Signals its own group when its input ends, which happens however this process dies. A
/// parent-death signal would reach a command, but not that command's children.
const LEADER_SCRIPT: &str = r#"trap '' HUP INT QUIT TERM; read -r _; kill -s "$1" 0"#;

/// A process group, led by an idle shell. Dropping it kills every member.
pub(super) struct ProcessGroup {
    leader: Child,
}

impl ProcessGroup {
    /// Makes an empty group. If this process dies, the members get SIGTERM if `graceful`, and
    /// SIGKILL otherwise.
    pub(super) fn new(graceful: bool) -> io::Result<Self> {
        let signal = if graceful { "TERM" } else { "KILL" };
        let mut shell = Command::new(SHELL);
        shell
            .args(["-c", LEADER_SCRIPT, "sh", signal])
            .env_clear()
            .current_dir("/")
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .process_group(0);
        close_other_descriptors(&mut shell);
        Ok(Self {
            leader: shell.spawn()?,
        })
    }

    /// Starts `command` in this group, with no terminal.
    pub(super) fn spawn(&self, command: &mut Command) -> io::Result<Child> {
        command.process_group(Pid::from_child(&self.leader).as_raw_pid());
        close_other_descriptors(command);
        // SAFETY: `leave_terminal` makes only system calls, and does not allocate.
        unsafe { command.pre_exec(leave_terminal) }.spawn()
    }

    pub(super) fn signal(&self, signal: Signal) {
        // The leader is not reaped before `drop`, so its id cannot belong to another group yet.
        let _ = kill_process_group(Pid::from_child(&self.leader), signal);
    }
}

impl Drop for ProcessGroup {
    fn drop(&mut self) {
        self.signal(Signal::KILL);
        let _ = self.leader.wait();
    }
}

/// Makes `command` inherit only its standard input, output and error.
///
/// Rust opens every descriptor with close-on-exec, but the one that `fusermount3` sends arrives
/// without it, and so may those that this process inherited. A child that held the FUSE device
/// would keep a dead mount hanging.
pub(crate) fn close_other_descriptors(command: &mut Command) {
    /// Bounds the slow path, since the limit on open files can be a billion.
    const MAX_CHECKED: u64 = 1 << 16;
    let limit = getrlimit(Resource::Nofile).current.unwrap_or(MAX_CHECKED);
    let limit = limit.min(MAX_CHECKED) as libc::c_int;
    let mark_close_on_exec = move || {
        let flags = libc::CLOSE_RANGE_CLOEXEC;
        // SAFETY: the call takes plain numbers, and closes nothing before the `exec`.
        if unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, flags) } != 0 {
            // Linux before 5.11 does not have that flag.
            for descriptor in 3..limit {
                // SAFETY: as above. A number that is not open gives an error, which is harmless.
                unsafe { libc::fcntl(descriptor, libc::F_SETFD, libc::FD_CLOEXEC) };
            }
        }
        Ok(())
    };
    // SAFETY: the closure makes only system calls, and does not allocate.
    unsafe { command.pre_exec(mark_close_on_exec) };
}

/// Gives up the controlling terminal. Outside the terminal's foreground group, a program that asks
/// for a passphrase would be stopped for ever. With no terminal at all, it fails and says why.
#[expect(clippy::unnecessary_wraps, reason = "`pre_exec` needs this signature")]
fn leave_terminal() -> io::Result<()> {
    let flags = OFlags::RDWR | OFlags::CLOEXEC;
    if let Ok(terminal) = rustix::fs::open(c"/dev/tty", flags, Mode::empty()) {
        // SAFETY: the descriptor is open, and TIOCNOTTY takes no argument.
        unsafe { libc::ioctl(terminal.as_raw_fd(), libc::TIOCNOTTY) };
    }
    Ok(())
}
