//! The mounted view and its gate.

mod direct_changes;
mod edits;
mod events;
mod gate;
mod in_place;
mod model;
mod others;
mod preload;
mod sources;
mod switch;
mod table;
mod two_sides;

use std::fs;
use std::io;
use std::ops::Deref;
use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};

use rustix::process::{Pid, PidfdFlags, Signal, pidfd_open, pidfd_send_signal};

use crate::harness::{Mount, PATIENCE, Sandbox};

const CACHES: [&str; 3] = ["--cache=safe", "--cache=full", "--cache=none"];

/// A mount that the test's own threads may use: if it hangs, its daemon is killed.
struct View<'a> {
    mount: Mount<'a>,
    _alive: Sender<()>,
}

impl<'a> View<'a> {
    fn new(sandbox: &'a Sandbox, options: &[&str]) -> Self {
        Self::guard(sandbox.mount(options))
    }

    fn guard(mount: Mount<'a>) -> Self {
        let daemon = pidfd_open(
            Pid::from_raw(mount.daemon.pid() as i32).unwrap(),
            PidfdFlags::empty(),
        )
        .unwrap();
        let (_alive, dropped) = mpsc::channel();
        std::thread::spawn(move || {
            if dropped.recv_timeout(5 * PATIENCE) == Err(RecvTimeoutError::Timeout) {
                pidfd_send_signal(daemon, Signal::KILL).ok();
            }
        });
        Self { mount, _alive }
    }

    /// Makes the kernel forget every unused inode of this mount. Only root can.
    fn forget(&self) -> bool {
        use rustix::mount::{MountFlags, mount_remount};
        mount_remount(&self.point, MountFlags::NOSUID | MountFlags::NODEV, "").is_ok()
    }

    fn daemon_entries(&self, directory: &str) -> usize {
        fs::read_dir(format!("/proc/{}/{directory}", self.daemon.pid()))
            .unwrap()
            .count()
    }
}

impl<'a> Deref for View<'a> {
    type Target = Mount<'a>;

    fn deref(&self) -> &Mount<'a> {
        &self.mount
    }
}

/// A repository with no cells, which needs no Nix.
fn plain() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("turnkey.toml", "");
    sandbox
}

fn with_cells(cells: &[&str]) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.flake(cells);
    sandbox
}

fn text(path: impl AsRef<Path>) -> String {
    let path = path.as_ref();
    fs::read_to_string(path).unwrap_or_else(|error| panic!("{}: {error}", path.display()))
}

fn names(directory: impl AsRef<Path>) -> Vec<String> {
    let entries = fs::read_dir(directory).unwrap();
    let mut names: Vec<_> = entries
        .map(|entry| entry.unwrap().file_name().into_string().unwrap())
        .collect();
    names.sort();
    names
}

#[track_caller]
fn errno<T: std::fmt::Debug>(result: io::Result<T>) -> i32 {
    result.unwrap_err().raw_os_error().unwrap()
}

/// A shared mapping of the start of a file.
fn map(file: &fs::File) -> memmap2::MmapMut {
    // SAFETY: the tests that call this do not shorten the file while it is mapped.
    unsafe { memmap2::MmapMut::map_mut(file) }.unwrap()
}
