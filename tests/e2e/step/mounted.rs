//! Steps under `mount --allow-steps`.

use super::{Pause, repo, run, step};
use crate::harness::{Run, Sandbox};

const STRICT: [&str; 3] = ["--allow-steps", "--policy", "strict"];
const GENERATE: &str = r#"v=$(cat lock) && echo "files.version = '$v'" >lib-deps.toml"#;

/// A cell `lib` whose manifest `command` makes from the file `lock`.
fn locked(sandbox: &Sandbox, command: &str) {
    sandbox.write(
        "turnkey.toml",
        step("pin", command, "lock", "lib-deps.toml"),
    );
    sandbox.flake(&["lib"]);
    sandbox.write("lock", "2");
}

#[test]
fn a_strict_reader_right_after_saving_a_lock_file_gets_the_rebuilt_cell() {
    let sandbox = Sandbox::new();
    let pause = Pause::new(&sandbox);
    locked(&sandbox, &format!("{}; {GENERATE}", pause.code()));
    pause.release();
    let mount = sandbox.mount(&STRICT);
    pause.reached();
    assert_eq!(mount.read("external/lib/version"), "2");
    let generation = mount.status()["generation"].as_u64().unwrap();

    let save_and_read = "printf 3 >../view/root/lock; cat ../view/external/lib/version";
    let mut reader = sandbox.command("sh").args(["-ec", save_and_read]).start();
    pause.reached();
    mount.wait_for_blocked(1);
    assert_eq!(mount.status()["cells"]["lib"]["state"], "Syncing");
    // A run that began between the truncation and the write is done again.
    pause.release();
    pause.release();
    assert_eq!(reader.finish().ok(), "3");
    mount.wait();
    assert_eq!(mount.status()["generation"], generation + 1);
    assert_eq!(run(&sandbox, &[]), "");
}

#[test]
fn without_the_flag_no_command_runs_and_status_says_so() {
    let sandbox = Sandbox::new();
    locked(&sandbox, GENERATE);
    sandbox.turnkey(&["check"]).ok();
    let mount = sandbox.mount(&[]);
    assert_eq!(mount.read("external/lib/version"), "1");
    let status = mount.turnkey(&["status"]).ok();
    assert!(status.contains("--allow-steps"), "{status}");
    run(&sandbox, &[]);
    mount.wait();
    assert_eq!(mount.read("external/lib/version"), "2");
}

#[test]
fn check_and_exec_take_the_flag() {
    let sandbox = Sandbox::new();
    locked(&sandbox, GENERATE);
    sandbox.turnkey(&["check", "--allow-steps"]).ok();
    assert_eq!(sandbox.read("lib-deps.toml"), "files.version = '2'\n");
    sandbox.write("lock", "3");
    let read = [
        "exec",
        "--allow-steps",
        "--",
        "cat",
        "../external/lib/version",
    ];
    assert_eq!(sandbox.turnkey(&read).ok(), "3");
}

#[test]
fn a_failed_step_puts_its_cell_in_error_until_it_is_mended() {
    let sandbox = Sandbox::new();
    locked(&sandbox, &format!("test ! -e veto && {GENERATE}"));
    let mount = sandbox.mount(&STRICT);
    sandbox.write("veto", "");
    mount
        .turnkey(&["wait"])
        .fails(1, "step `pin`: its command failed");
    mount
        .cat("external/lib/version")
        .run()
        .fails(1, "Input/output error");
    sandbox.sh("rm veto").ok();
    mount.wait();
    assert_eq!(mount.read("external/lib/version"), "2");
}

#[test]
fn a_cell_that_a_step_uses_is_built_first_and_does_not_wait_for_it() {
    let sandbox = Sandbox::new();
    let command = GENERATE.replace("lock", "../external/base/version");
    sandbox.write(
        "turnkey.toml",
        step("pin", &command, "", "lib-deps.toml") + "cells = ['base']",
    );
    sandbox.flake(&["base", "lib"]);
    let mount = sandbox.mount(&STRICT);
    sandbox.write(
        mount.path("root/base-deps.toml"),
        Sandbox::manifest(&[("version", "7")], ""),
    );
    assert_eq!(mount.read("external/lib/version"), "7");
    mount.wait();
}

#[test]
fn the_mount_follows_all_that_a_step_observed() {
    let command = "(ls docs; cat notes/a src/*/*.c) >gen/out || :";
    let sandbox =
        repo(&[step("a", command, "src/**/*.c", "gen/") + "allow_undeclared_reads = true"]);
    sandbox.sh("mkdir docs notes src; echo 1 >notes/a").ok();
    // Inside the repository, where the step must not find it.
    let point = sandbox.repo().join("docs/view");
    let mut command = sandbox.command("turnkey");
    let mount =
        sandbox.start_mount_with(command.args(["mount", "--allow-steps"]).arg(&point), &point);
    for (change, expected) in [
        ("true", "1\n"),
        ("echo 2 >notes/a", "2\n"),
        ("echo >docs/new", "new\n2\n"),
        ("mkdir ../d; echo 3 >../d/x.c; mv ../d src", "new\n2\n3\n"),
        ("echo spoilt >gen/out", "new\n2\n3\n"),
        ("mv src/d ..", "new\n2\n"),
        ("rm -r gen", "new\n2\n"),
    ] {
        sandbox.sh(change).ok();
        mount.wait();
        assert_eq!(sandbox.read("gen/out"), expected, "after {change}");
    }
}
