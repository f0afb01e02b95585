//! A running `turnkey mount`.

use std::ffi::OsString;
use std::fs;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use rustix::process::Signal;
use serde_json::Value;

use super::process::readable;
use super::{Output, PATIENCE, Process, Run, Sandbox, eventually};

/// A mount in the foreground. Dropping it unmounts, and shows its log if the test failed.
pub struct Mount<'a> {
    sandbox: &'a Sandbox,
    pub point: PathBuf,
    pub daemon: Process,
}

impl Sandbox {
    /// Mounts the repository at `view` in the sandbox, and waits until it is Settled.
    #[track_caller]
    pub fn mount(&self, options: &[&str]) -> Mount<'_> {
        let mount = self.start_mount(options);
        mount.wait();
        mount
    }

    /// Mounts the cells in the repository, and waits until they are Settled.
    #[track_caller]
    pub fn mount_in_place(&self, options: &[&str]) -> Mount<'_> {
        let point = self.repo().join(".turnkey/cells");
        let mount =
            self.start_mount_with(self.command("turnkey").arg("mount").args(options), &point);
        mount.wait();
        mount
    }

    /// Mounts the repository at `view` in the sandbox, and returns once the view answers.
    #[track_caller]
    pub fn start_mount(&self, options: &[&str]) -> Mount<'_> {
        let point = self.path("view");
        self.start_mount_with(
            self.command("turnkey")
                .arg("mount")
                .arg(&point)
                .args(options),
            &point,
        )
    }

    /// Runs `command`, which mounts at `point` in the foreground, until it reports readiness.
    #[track_caller]
    pub fn start_mount_with(&self, command: &mut Command, point: &Path) -> Mount<'_> {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let count = COUNT.fetch_add(1, Ordering::Relaxed);
        let name = format!("turnkey-test-{}-{count}", std::process::id());
        let address = SocketAddr::from_abstract_name(&name).unwrap();
        let socket = UnixDatagram::bind_addr(&address).unwrap();
        let daemon = command.env("NOTIFY_SOCKET", format!("@{name}")).start();
        let mount = Mount {
            sandbox: self,
            point: point.to_owned(),
            daemon,
        };
        let mut message = [0; 4096];
        while readable(&[&socket, &mount.daemon.pidfd()], PATIENCE) == Some(0) {
            let length = socket.recv(&mut message).unwrap();
            if String::from_utf8_lossy(&message[..length]).contains("READY=1") {
                return mount;
            }
        }
        panic!("the mount did not come up");
    }
}

impl Mount<'_> {
    /// A path in the view.
    pub fn path(&self, relative: impl AsRef<Path>) -> PathBuf {
        self.point.join(relative)
    }

    /// Reads a file in the view, in a process of its own so that a hang fails the test.
    #[track_caller]
    pub fn read(&self, relative: impl AsRef<Path>) -> String {
        self.cat(relative).run().ok()
    }

    /// A `cat` of a file in the view, to `run`, or to `start` if it is to block.
    pub fn cat(&self, relative: impl AsRef<Path>) -> Command {
        let mut command = self.sandbox.command("cat");
        command.arg(self.path(relative));
        command
    }

    /// Runs `turnkey` on this mount.
    #[track_caller]
    pub fn turnkey(&self, arguments: &[&str]) -> Output {
        let mut command = self.sandbox.command("turnkey");
        command
            .arg("--mount")
            .arg(&self.point)
            .args(arguments)
            .run()
    }

    #[track_caller]
    pub fn status(&self) -> Value {
        self.turnkey(&["status", "--json"]).json()
    }

    /// Waits until every earlier change has been dealt with, and asserts Settled.
    #[track_caller]
    pub fn wait(&self) {
        self.turnkey(&["wait"]).ok();
    }

    /// Waits until `cell` is in `state`, where it has to stay for long enough to be seen.
    #[track_caller]
    pub fn wait_for_state(&self, cell: &str, state: &str) {
        let what = format!("{cell} to be {state}");
        eventually(&what, || self.status()["cells"][cell]["state"] == state);
    }

    /// Waits until the log has `text`, which it may get a moment after `wait` has returned.
    #[track_caller]
    pub fn wait_for_log(&self, text: &str) {
        let what = format!("{text:?} in the log");
        eventually(&what, || self.daemon.stderr().contains(text));
    }

    /// Waits until exactly `count` callers are blocked.
    #[track_caller]
    pub fn wait_for_blocked(&self, count: usize) {
        let blocked = || self.status()["blocked"].as_array().unwrap().len();
        eventually(&format!("{count} blocked callers"), || blocked() == count);
    }
}

impl Drop for Mount<'_> {
    fn drop(&mut self) {
        if self.daemon.is_running() {
            self.daemon.signal(Signal::TERM);
            self.daemon.ends_within(Duration::from_secs(20));
        }
        if std::thread::panicking() {
            eprintln!("--- the mount's log\n{}", self.daemon.stderr());
        }
    }
}

impl Sandbox {
    /// Every mount point in the sandbox, according to the kernel.
    pub fn mount_points(&self) -> Vec<PathBuf> {
        let table = fs::read("/proc/self/mountinfo").unwrap();
        let lines = table.split(|&byte| byte == b'\n');
        let fields = lines.filter_map(|line| line.split(|&byte| byte == b' ').nth(4));
        let points = fields.map(unescape);
        points
            .filter(|point| point.starts_with(self.path("")))
            .collect()
    }
}

/// Takes away whatever a test left mounted, and says whether that worked.
pub(super) fn unmount_all(sandbox: &Sandbox) -> bool {
    for point in sandbox.mount_points().iter().rev() {
        for (program, option) in [
            ("turnkey", "unmount"),
            ("fusermount3", "-uz"),
            ("umount", "-l"),
        ] {
            if sandbox.mount_points().contains(point) {
                let mut command = sandbox.command(program);
                command.current_dir("/").arg(option).arg(point);
                command.start().ends_within(Duration::from_secs(20));
            }
        }
    }
    sandbox.mount_points().is_empty()
}

fn unescape(field: &[u8]) -> PathBuf {
    let mut pieces = field.split(|&byte| byte == b'\\');
    let mut path = pieces.next().unwrap().to_vec();
    for piece in pieces {
        let (octal, rest) = piece.split_at(3);
        path.push(u8::from_str_radix(str::from_utf8(octal).unwrap(), 8).unwrap());
        path.extend(rest);
    }
    OsString::from_vec(path).into()
}
