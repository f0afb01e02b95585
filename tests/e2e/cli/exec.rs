//! `turnkey exec`.

use insta::assert_snapshot;
use rustix::process::Signal;
use serde_json::json;

use super::{bare, one_cell, processes, without_fuse};
use crate::harness::{Output, Process, Run, Sandbox, eventually};

/// An `exec` whose command has started, and waits to be let go.
struct Running {
    exec: Process,
    input: std::io::PipeWriter,
}

impl Running {
    /// `then` is the shell code that it runs when it is let go.
    fn start(sandbox: &Sandbox, options: &[&str], then: &str) -> Self {
        let (reader, input) = std::io::pipe().unwrap();
        let script = format!("echo started >&2; read -r _; {then}");
        let mut command = sandbox.command("turnkey");
        command
            .arg("exec")
            .args(options)
            .args(["--", "sh", "-c", &script]);
        let mut exec = command.stdin(reader).start();
        eventually("the command to start", || {
            assert!(exec.is_running(), "{}", exec.stderr());
            exec.stderr().contains("started")
        });
        Self { exec, input }
    }

    fn finish(mut self) -> Output {
        drop(self.input);
        self.exec.finish()
    }
}

#[test]
fn the_command_runs_at_the_matching_place_with_the_toolchain() {
    let sandbox = Sandbox::with_real_store();
    sandbox.flake(&["toolchain-profile"]);
    let tool = "#!/bin/sh\necho \"$PWD $TURNKEY_VIEW\"";
    sandbox.set_cell(
        "toolchain-profile",
        &[("bin/tool", tool)],
        "chmod +x bin/tool",
    );
    sandbox.write("src/file", "");
    for backend in ["fuse", "links"] {
        let mount = sandbox.mount(&["--backend", backend]);
        let view = mount.point.display();
        for (from, to) in [
            ("src", "/src"),
            ("../view/root/src", "/src"),
            ("../view", ""),
        ] {
            let output = sandbox.sh(&format!("cd {from}; turnkey exec -- tool")).ok();
            assert_eq!(output, format!("{view}/root{to} {view}\n"));
        }
    }
}

#[test]
fn it_waits_for_settled_and_does_not_run_after_an_error() {
    let sandbox = one_cell();
    let mount = sandbox.mount(&["--policy", "lenient"]);
    let build = sandbox.hold_build("a");
    sandbox.set_version("a", "2");
    build.reached();
    let mut exec = sandbox
        .command("turnkey")
        .args(["exec", "cat", "../external/a/version"])
        .start();
    eventually("exec to wait", || exec.stderr().contains("a: Building"));
    build.release();
    assert_eq!(exec.finish().ok(), "2");
    sandbox.set_cell("a", &[], "echo no such module; exit 1");
    for option in ["--hold", "--"] {
        mount
            .turnkey(&["exec", option, "touch", "ran"])
            .fails(1, "no such module");
    }
    assert!(!sandbox.repo().join("ran").exists());
    assert_eq!(mount.status()["held"], false);
}

#[test]
fn the_exit_status_and_signals_are_passed_on() {
    let sandbox = bare();
    let mount = sandbox.mount(&[]);
    assert_eq!(mount.turnkey(&["exec", "sh", "-c", "exit 42"]).code, 42);
    assert_eq!(mount.turnkey(&["exec", "sh", "-c", "kill -9 $$"]).code, 137);
    mount
        .turnkey(&["exec", "absent"])
        .fails(127, "cannot run \"absent\"");
    mount
        .turnkey(&["exec", "./src/file"])
        .fails(126, "Permission denied");
    assert_eq!(
        mount.turnkey(&["exec", "echo", "--json", "-v"]).ok(),
        "--json -v\n"
    );
    for signal in [Signal::TERM, Signal::HUP, Signal::USR1] {
        let mut running = Running::start(&sandbox, &[], "");
        running.exec.signal(signal);
        assert_eq!(running.exec.finish().code, 128 + signal.as_raw());
    }
    // The command catches this one, so the status can only be its own.
    let caught = "trap 'exit 7' TERM; kill $PPID; while :; do :; done";
    assert_eq!(mount.turnkey(&["exec", "sh", "-c", caught]).code, 7);
}

#[test]
fn a_policy_is_the_whole_mounts_until_the_command_ends() {
    let sandbox = one_cell();
    let mount = sandbox.mount(&["--policy", "lenient"]);
    let script =
        "env | grep -c -e ^TURNKEY_ACCESS -e ^TURNKEY_BLOCK; turnkey status | grep ^policy";
    let mut command = sandbox.command("turnkey");
    command
        .env("TURNKEY_ACCESS_POLICY", "strict")
        .env("TURNKEY_BLOCK_TIMEOUT", "9");
    assert_snapshot!(command.args(["exec", "sh", "-c", script]).run(), @r"
    0
    policy  strict, blocking for up to 9s
    ");

    let running = Running::start(&sandbox, &["--policy", "ci"], "true");
    let build = sandbox.hold_build("a");
    sandbox.set_version("a", "2");
    build.reached();
    mount
        .cat("external/a/version")
        .run()
        .fails(1, "Resource temporarily unavailable");
    running.finish().ok();
    assert_eq!(mount.read("external/a/version"), "1");
}

#[test]
fn it_says_so_if_the_generation_changed() {
    let sandbox = one_cell();
    let mount = sandbox.mount(&[]);
    let running = Running::start(&sandbox, &[], "true");
    sandbox.set_version("a", "2");
    mount.wait();
    running
        .finish()
        .fails(0, "the generation changed from 1 to 2");
}

#[test]
fn a_hold_keeps_updates_back_and_status_shows_them() {
    let sandbox = one_cell();
    let mount = sandbox.mount(&["--policy", "ci"]);
    let then = "turnkey wait; echo $?; env -i \"$(command -v turnkey)\" wait; echo $?
        turnkey exec cat ../external/a/version";
    let running = Running::start(&sandbox, &["--hold"], then);
    sandbox.write(
        mount.path("root/a-deps.toml"),
        Sandbox::manifest(&[("version", "2")], ""),
    );
    let status = mount.status();
    assert_eq!(status["state"], "Settled");
    assert_eq!(status["pending"], json!({ "a-deps.toml changed": ["a"] }));
    assert!(
        mount
            .turnkey(&["status"])
            .ok()
            .contains("pending  a-deps.toml changed (a)")
    );
    mount
        .turnkey(&["wait", "--timeout", "0"])
        .fails(124, "timed out");
    let output = running.finish();
    assert_eq!(output.stdout, "1\n1\n1");
    output.fails(0, "cannot wait inside `exec --hold`");
    mount.wait();
    assert_eq!(mount.read("external/a/version"), "2");
}

#[test]
fn a_killed_exec_releases_its_hold_and_its_policy() {
    let sandbox = one_cell();
    let mount = sandbox.mount(&[]);
    let running = Running::start(&sandbox, &["--hold", "--policy", "ci"], "");
    sandbox.set_version("a", "2");
    running.exec.signal(Signal::KILL);
    mount.wait();
    assert_eq!(mount.status()["policy"], "development");
    assert_eq!(mount.read("external/a/version"), "2");
}

#[test]
fn with_no_mount_paths_stamps_and_outputs_stay_the_same_between_runs() {
    let sandbox = one_cell();
    sandbox.write("turnkey.toml", "outputs = ['out']");
    let script = "echo run >>../out/runs; pwd; stat -c '%i %y' ../external/a/version";
    let first = sandbox.turnkey(&["exec", "sh", "-c", script]).ok();
    assert!(sandbox.mount_points().is_empty());
    assert_eq!(processes(&sandbox), [""; 0]);
    assert_eq!(sandbox.turnkey(&["exec", "sh", "-c", script]).ok(), first);
    assert_eq!(
        sandbox.turnkey(&["exec", "cat", "../out/runs"]).ok(),
        "run\nrun\n"
    );
}

#[test]
fn several_share_one_mount_and_the_last_takes_it_away() {
    let sandbox = bare();
    let first = Running::start(&sandbox, &[], "true");
    let second = Running::start(&sandbox, &[], "cat src/file");
    assert_eq!(sandbox.mount_points().len(), 1);
    first.finish().ok();
    assert_eq!(second.finish().ok(), "text");
    assert!(sandbox.mount_points().is_empty());

    let script = "for _ in 1 2 3 4 5; do turnkey exec cat src/file; done";
    let racers = [(); 4].map(|()| sandbox.command("sh").args(["-ec", script]).start());
    for mut racer in racers {
        assert_eq!(racer.finish().ok(), "text".repeat(5));
    }
    assert!(sandbox.mount_points().is_empty());
}

#[test]
fn a_killed_exec_takes_its_mount_and_its_command_with_it() {
    let sandbox = bare();
    let running = Running::start(&sandbox, &[], "");
    running.exec.signal(Signal::KILL);
    eventually("the processes to end", || processes(&sandbox).is_empty());
    assert!(sandbox.mount_points().is_empty());
}

#[test]
fn without_fuse_it_falls_back_to_links() {
    let sandbox = bare();
    let script = "test -L \"$TURNKEY_VIEW/root\" && cat src/file";
    if let Some(output) = without_fuse(&sandbox, &format!("exec sh -c '{script}'")) {
        assert_eq!(output.stdout, "text", "{output}");
        output.fails(0, "the view is made of links");
    }
}

#[test]
fn steps_run_only_when_they_are_allowed() {
    let sandbox = bare();
    let step =
        "[steps.copy]\nrun = 'cat src/file >copy'\ninputs = ['src/file']\noutputs = ['copy']";
    sandbox.write("turnkey.toml", format!("discover = false\n{step}"));
    sandbox.turnkey(&["exec", "test", "!", "-e", "copy"]).ok();
    let copy = || {
        sandbox
            .turnkey(&["exec", "--allow-steps", "cat", "copy"])
            .ok()
    };
    assert_eq!(copy(), "text");
    let mount = sandbox.mount(&[]);
    assert!(mount.turnkey(&["status"]).ok().contains("steps   off"));
    sandbox.write("src/file", "changed");
    assert_eq!(copy(), "changed");
}
