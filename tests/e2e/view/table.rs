//! Four policies by five states, for a file that the kernel has cached.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::thread::{self, JoinHandle};

use rustix::process::Signal;

use super::{CACHES, View, names, plain, text, with_cells};
use crate::harness::{Process, Run, Sandbox, eventually};

const POLICIES: [&str; 4] = ["strict", "lenient", "ci", "development"];
const FILE: &str = "external/dep/version";

fn set(sandbox: &Sandbox, version: &str, script: &str) {
    sandbox.set_cell(
        "dep",
        &[("version", version), ("sub/file", version)],
        script,
    );
}

/// What a reader under each policy gets. Those who wait are added to `waiting`.
fn row(view: &View, waiting: &mut Vec<Process>) -> [String; 4] {
    fs::write(view.path("root/note"), "written").unwrap();
    assert_eq!(text(view.path("root/note")), "written");
    POLICIES.map(|policy| {
        let mut reader = view.cat(FILE).env("TURNKEY_ACCESS_POLICY", policy).start();
        let pid = reader.pid();
        let is_blocked = || {
            view.status()["blocked"]
                .as_array()
                .unwrap()
                .iter()
                .any(|b| b["pid"] == pid)
        };
        eventually("the reader to end or wait", || {
            !reader.is_running() || is_blocked()
        });
        if reader.is_running() {
            waiting.push(reader);
            return "waits".to_owned();
        }
        let output = reader.finish();
        output.stdout + output.stderr.trim().rsplit(": ").next().unwrap()
    })
}

fn finish(waiting: &mut Vec<Process>, expected: &str) {
    for mut reader in waiting.drain(..) {
        assert_eq!(reader.finish().ok(), expected);
    }
}

const AGAIN: &str = "Resource temporarily unavailable";
const BROKEN: &str = "Input/output error";

#[test]
fn each_policy_acts_in_each_lasting_state() {
    for cache in CACHES {
        let sandbox = with_cells(&["dep"]);
        set(&sandbox, "old", "");
        let view = View::new(&sandbox, &[cache]);
        let waiting = &mut Vec::new();
        assert_eq!(row(&view, waiting), ["old"; 4]);

        let (evaluation, build) = (sandbox.hold_evaluation(), sandbox.hold_build("dep"));
        set(&sandbox, "new", "");
        evaluation.reached();
        assert_eq!(view.status()["state"], "Syncing");
        assert_eq!(row(&view, waiting), ["waits", "old", AGAIN, "old"]);

        evaluation.release();
        build.reached();
        assert_eq!(view.status()["state"], "Building");
        assert_eq!(row(&view, waiting), ["waits", "old", AGAIN, "waits"]);

        build.release();
        finish(waiting, "new");
        view.wait();
        assert_eq!(row(&view, waiting), ["new"; 4]);

        set(&sandbox, "never", "exit 1");
        assert_eq!(view.turnkey(&["wait"]).code, 1);
        assert_eq!(row(&view, waiting), [BROKEN, "new", BROKEN, "new"]);
    }
}

/// Lists `directory` into a page that cannot be faulted in until `stopped`'s daemon goes on. The
/// kernel holds the directory's lock meanwhile, which a switch needs.
fn lock_directory(directory: File, stopped: &View) -> JoinHandle<()> {
    let file = File::open(stopped.path("root/page")).unwrap();
    // SAFETY: nothing changes the file.
    let mut page = unsafe { memmap2::MmapOptions::new().map_copy(&file) }.unwrap();
    // Closing it is a request, which a stopped daemon would not answer.
    drop(file);
    stopped.daemon.signal(Signal::STOP);
    let tasks = format!("/proc/{}/task", stopped.daemon.pid());
    let is_stopped = |task: &String| text(format!("{tasks}/{task}/status")).contains("T (stopped)");
    eventually("the daemon to stop", || {
        names(&tasks).iter().all(is_stopped)
    });
    let (started, id) = std::sync::mpsc::channel();
    let lister = thread::spawn(move || {
        started.send(rustix::thread::gettid()).unwrap();
        // SAFETY: the descriptor is open, and the buffer is mapped and has the length given.
        let size = unsafe {
            libc::syscall(
                libc::SYS_getdents64,
                directory.as_raw_fd(),
                page.as_mut_ptr(),
                page.len(),
            )
        };
        assert!(size > 0);
    });
    let call = format!(
        "/proc/self/task/{}/syscall",
        id.recv().unwrap().as_raw_nonzero()
    );
    eventually("the listing to stall", || {
        text(&call).starts_with(&format!("{} ", libc::SYS_getdents64))
    });
    lister
}

/// Lets a stopped daemon go on, even if the test fails.
struct Resume<'a>(&'a Process);

impl Drop for Resume<'_> {
    fn drop(&mut self) {
        self.0.signal(Signal::CONT);
    }
}

#[test]
fn each_policy_acts_during_a_switch() {
    let sandbox = with_cells(&["dep"]);
    set(&sandbox, "old", "");
    let view = View::new(&sandbox, &[]);
    assert_eq!(text(view.path(FILE)), "old");
    assert_eq!(names(view.path("external/dep/sub")), ["file"]);

    let other = plain();
    other.write("page", [0; 4096]);
    let stopped = View::new(&other, &[]);
    let resume = Resume(&stopped.daemon);
    let lister = lock_directory(File::open(view.path("external/dep/sub")).unwrap(), &stopped);
    set(&sandbox, "new", "");
    view.wait_for_state("dep", "Transitioning");
    let waiting = &mut Vec::new();
    assert_eq!(row(&view, waiting), ["waits", "waits", AGAIN, "waits"]);

    drop(resume);
    lister.join().unwrap();
    finish(waiting, "new");
}
