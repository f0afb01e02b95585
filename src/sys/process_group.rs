//! Process groups that die with this process.

use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use rustix::fs::{Mode, OFlags};
use rustix::process::{Pid, Signal, kill_process_group};

pub(crate) const SHELL: &str = "/bin/sh";

/// Kills its group when its input ends, which happens however this process dies. A parent-death
/// signal would reach a command but not its children.
const LEADER: &str = "trap '' HUP INT QUIT TERM; read -r _; kill -s KILL 0";

/// A command and all that it starts. Dropping this kills them.
pub(crate) struct Group {
    pub(crate) command: Child,
    leader: Leader,
}

struct Leader(Child);

impl Group {
    /// Starts `command` in a new group, with no terminal.
    pub(crate) fn spawn(command: &mut Command) -> io::Result<Self> {
        let mut shell = Command::new(SHELL);
        shell.args(["-c", LEADER]).env_clear().current_dir("/");
        shell.stdout(Stdio::null()).stderr(Stdio::null());
        let leader = Leader(shell.stdin(Stdio::piped()).process_group(0).spawn()?);
        command.process_group(Pid::from_child(&leader.0).as_raw_pid());
        // SAFETY: `leave_terminal` makes only system calls, and does not allocate.
        let command = unsafe { command.pre_exec(leave_terminal) }.spawn()?;
        Ok(Self { command, leader })
    }

    pub(crate) fn kill(&mut self) {
        self.leader.kill_group();
        // It may have left the group.
        let _ = self.command.kill();
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        self.kill();
        let _ = self.command.wait();
    }
}

impl Leader {
    fn kill_group(&self) {
        // The leader is reaped last, so its number cannot be another group's yet.
        let _ = kill_process_group(Pid::from_child(&self.0), Signal::KILL);
    }
}

impl Drop for Leader {
    fn drop(&mut self) {
        self.kill_group();
        let _ = self.0.wait();
    }
}

/// Outside the terminal's foreground group, a program that asks for a passphrase is stopped for
/// ever. With no terminal at all, it fails and says why.
fn leave_terminal() -> io::Result<()> {
    let flags = OFlags::RDWR | OFlags::CLOEXEC;
    if let Ok(terminal) = rustix::fs::open(c"/dev/tty", flags, Mode::empty()) {
        // SAFETY: the descriptor is open, and TIOCNOTTY takes no argument.
        unsafe { libc::ioctl(terminal.as_raw_fd(), libc::TIOCNOTTY) };
    }
    Ok(())
}
