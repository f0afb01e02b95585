//! Waiting at the gate, and being let go.

use std::fs::{self, File};
use std::thread;

use rustix::fs::{Mode, OFlags, openat};
use rustix::io::Errno;
use rustix::process::Signal;

use super::{CACHES, View, errno, names, text, with_cells};
use crate::harness::{Hold, Run, Sandbox};

const FILE: &str = "external/dep/version";

fn start_building(sandbox: &Sandbox, script: &str) -> Hold {
    let build = sandbox.hold_build("dep");
    sandbox.set_cell("dep", &[("version", "2")], script);
    build.reached();
    build
}

#[test]
fn two_hundred_blocked_callers_hold_no_thread_and_nobody_else_up() {
    let sandbox = with_cells(&["dep", "other"]);
    let view = View::new(&sandbox, &["--policy=strict"]);
    let build = start_building(&sandbox, "");
    let threads = view.daemon_entries("task");
    let read = |path| thread::spawn(move || text(path));
    let readers: Vec<_> = (0..200).map(|_| read(view.path(FILE))).collect();
    view.wait_for_blocked(200);

    assert!(view.daemon_entries("task") <= threads);
    assert_eq!(view.read("root/flake.nix"), sandbox.read("flake.nix"));
    assert_eq!(view.read("external/other/version"), "1");
    assert_eq!(names(view.path("external")), ["dep", "other"]);
    build.release();
    assert!(
        readers
            .into_iter()
            .all(|reader| reader.join().unwrap() == "2")
    );
}

#[test]
fn the_policy_holds_from_inside_the_cell() {
    let sandbox = with_cells(&["dep"]);
    sandbox.set_cell("dep", &[("deep/file", "1")], "");
    let view = View::new(&sandbox, &["--policy=ci"]);
    let directory = File::open(view.path("external/dep/deep")).unwrap();
    let open = || openat(&directory, "file", OFlags::CLOEXEC, Mode::empty()).map(drop);
    let from_there = |policy| {
        let mut cat = sandbox.command("cat");
        let fd = std::os::fd::AsRawFd::as_raw_fd(&directory);
        cat.arg(format!("/proc/{}/fd/{fd}/file", std::process::id()));
        cat.env("TURNKEY_ACCESS_POLICY", policy).run()
    };
    assert_eq!(open(), Ok(()));

    let _build = start_building(&sandbox, "");
    assert_eq!(open(), Err(Errno::AGAIN));
    // A lenient reader gets through, and leaves the gate shut behind it.
    assert_eq!(from_there("LENIENT").ok(), "1");
    assert_eq!(open(), Err(Errno::AGAIN));
    from_there("no-such-policy").fails(1, "temporarily unavailable");
}

#[test]
fn a_save_through_the_view_shuts_the_gate_before_it_returns() {
    let sandbox = with_cells(&["dep"]);
    let view = View::new(&sandbox, &["--policy=ci"]);
    let (manifest, draft) = (view.path("root/dep-deps.toml"), view.path("root/draft"));
    for round in 2..6 {
        assert_eq!(text(view.path(FILE)), (round - 1).to_string());
        let evaluation = sandbox.hold_evaluation();
        let next = Sandbox::manifest(&[("version", &round.to_string())], "");
        if round % 2 == 0 {
            fs::write(&manifest, next).unwrap();
        } else {
            fs::write(&draft, next).unwrap();
            fs::rename(&draft, &manifest).unwrap();
        }
        assert_eq!(errno(File::open(view.path(FILE))), libc::EAGAIN);
        evaluation.release();
        view.wait();
    }
}

#[test]
fn a_block_runs_out_by_the_mounts_timeout_or_the_callers() {
    for cache in CACHES {
        let sandbox = with_cells(&["dep"]);
        let view = View::new(&sandbox, &[cache, "--block-timeout=0.1"]);
        let build = start_building(&sandbox, "");
        let mut patient = view.cat(FILE).env("TURNKEY_BLOCK_TIMEOUT", "600").start();
        view.wait_for_blocked(1);
        assert_eq!(errno(File::open(view.path(FILE))), libc::ETIMEDOUT);
        build.release();
        assert_eq!(patient.finish().ok(), "2");
    }
}

#[test]
fn a_block_that_ends_in_a_failure_is_decided_again() {
    let sandbox = with_cells(&["dep"]);
    let view = View::new(&sandbox, &[]);
    let build = start_building(&sandbox, "exit 1");
    let mut development = view.cat(FILE).start();
    let mut strict = view
        .cat(FILE)
        .env("TURNKEY_ACCESS_POLICY", "strict")
        .start();
    view.wait_for_blocked(2);
    build.release();
    assert_eq!(development.finish().ok(), "1");
    strict.finish().fails(1, "Input/output error");
}

#[test]
fn a_lenient_reader_waits_for_a_cell_that_was_never_built() {
    let sandbox = with_cells(&["dep"]);
    sandbox.set_cell("dep", &[], "exit 1");
    let evaluation = sandbox.hold_evaluation();
    let view = View::guard(sandbox.start_mount(&["--policy=lenient"]));
    // Neither has been discovered yet.
    let [mut failing, mut absent] =
        [FILE, "external/nothing/file"].map(|path| view.cat(path).start());
    view.wait_for_blocked(2);
    evaluation.release();
    absent.finish().fails(1, "No such file");
    failing.finish().fails(1, "Input/output error");

    let build = start_building(&sandbox, "");
    let mut reader = view.cat(FILE).start();
    view.wait_for_blocked(1);
    build.release();
    assert_eq!(reader.finish().ok(), "2");
}

#[test]
fn ctrl_c_ends_a_blocked_reader_and_a_harmless_signal_does_not() {
    let sandbox = with_cells(&["dep"]);
    let view = View::new(&sandbox, &[]);
    let build = start_building(&sandbox, "");
    let mut survivor = sandbox.command("sh");
    survivor.args(["-c", "trap : USR1; read -r line <\"$0\"; echo $line"]);
    let mut survivor = survivor.arg(view.path(FILE)).start();
    view.wait_for_blocked(1);
    survivor.signal(Signal::USR1);
    survivor.signal(Signal::WINCH);
    for signal in [Signal::INT, Signal::TERM, Signal::HUP, Signal::KILL] {
        let mut reader = sandbox.command("env");
        let mut reader = reader
            .args(["--default-signal", "cat"])
            .arg(view.path(FILE))
            .start();
        view.wait_for_blocked(2);
        reader.signal(signal);
        assert_eq!(reader.finish().code, 128 + signal.as_raw());
    }
    build.release();
    assert_eq!(survivor.finish().ok(), "2\n");
}

#[test]
fn each_kind_of_decision_is_logged_once() {
    let sandbox = with_cells(&["dep"]);
    let point = sandbox.path("view");
    let mut command = sandbox.command("turnkey");
    command
        .env("RUST_LOG", "composition=debug")
        .arg("mount")
        .arg(&point);
    let view = sandbox.start_mount_with(&mut command, &point);
    view.wait();
    let _build = start_building(&sandbox, "");
    let mut waiting = Vec::new();
    for _ in 0..3 {
        waiting.push(view.cat(FILE).start());
        for policy in ["ci", "lenient"] {
            view.cat(FILE).env("TURNKEY_ACCESS_POLICY", policy).run();
        }
    }
    view.wait_for_blocked(3);
    let log = view.daemon.stderr();
    for line in [
        "Policy 'development': blocking for up to 300s until stable",
        "Policy 'ci': denying Getattr on CellContent { cell: \"dep\" } in state Building",
        "Policy 'lenient': returning potentially stale data for cell 'dep' during Building",
    ] {
        assert_eq!(log.matches(line).count(), 1, "{line}");
    }
}
