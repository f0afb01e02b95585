//! A change that no evaluation observed costs nothing.

use super::{COMMIT_ALL, Spy, cell, nix_file, repository, version};
use crate::harness::{Run, Sandbox};

/// A flake in Git with the cell `a`, and a package that is no cell, built from `app`.
fn with_application() -> Sandbox {
    let sandbox = repository(&["a"]);
    let flake = sandbox.read("flake.nix");
    sandbox.write(
        "flake.nix",
        flake.replace(r#""a-cell" ="#, r#"app = "${./app}"; "a-cell" ="#),
    );
    sandbox.write("app/main.c", "1");
    sandbox.write(".gitignore", "*.o");
    sandbox.sh(COMMIT_ALL).ok();
    sandbox
}

const OTHER_SAVES: &str = "echo 2 >>app/main.c; echo >app/main.o; echo >notes; echo >app/new.c
    git add app/new.c; git commit -qm more app; touch a-deps.toml";

#[test]
fn it_shuts_no_gate_starts_no_nix_and_adds_nothing_to_the_store() {
    let sandbox = with_application();
    let spy = Spy::new(&sandbox);
    let mount = sandbox.mount(&["--policy", "ci"]);
    spy.take();
    // Under this policy, a read fails unless the cell is Settled.
    let read = "cat ../external/a/version";
    let script = OTHER_SAVES.replace(';', &format!("; {read};"));
    assert_eq!(
        sandbox
            .sh(&format!("cd ../view/root; {script}; {read}"))
            .ok(),
        "111111"
    );
    mount.wait();
    assert_eq!(spy.take(), (0, 0));
    assert_eq!(mount.daemon.stderr().matches("Syncing").count(), 0);
}

#[test]
fn it_restarts_no_evaluation_and_lets_no_waiting_reader_through() {
    let sandbox = with_application();
    let mount = sandbox.mount(&[]);
    let (evaluation, build) = (sandbox.hold_evaluation(), sandbox.hold_build("a"));
    sandbox.set_version("a", "2");
    evaluation.reached();
    // Only an evaluation that starts from here on is counted.
    sandbox.sh("mv ../bin/nix ../holding-nix").ok();
    let spy = Spy::new(&sandbox);
    sandbox.sh(OTHER_SAVES).ok();
    sandbox.set_version("a", "2");
    assert_eq!(mount.turnkey(&["wait", "--timeout", "0"]).code, 124);
    evaluation.release();
    build.reached();

    let mut reader = mount.cat("external/a/version").start();
    mount.wait_for_blocked(1);
    sandbox.sh(OTHER_SAVES).ok();
    sandbox.set_version("a", "2");
    assert_eq!(mount.turnkey(&["wait", "--timeout", "0"]).code, 124);
    assert_eq!(cell(&mount, "a")["state"], "Building");
    build.release();
    assert_eq!((reader.finish().ok(), spy.take()), ("2".into(), (0, 1)));
}

#[test]
fn a_reader_that_waits_for_an_outdated_build_gets_the_next_one() {
    let sandbox = repository(&["a"]);
    let mount = sandbox.mount(&[]);
    let build = sandbox.hold_build("a");
    sandbox.set_version("a", "2");
    build.reached();
    let mut reader = mount.cat("external/a/version").start();
    mount.wait_for_blocked(1);
    sandbox.set_version("a", "3");
    build.reached();
    build.release();
    assert_eq!(reader.finish().ok(), "3");
}

#[test]
fn what_a_filter_leaves_out_is_not_watched() {
    let sandbox = Sandbox::new();
    sandbox.write("turnkey.toml", "cells.a.nix = 'a.nix'");
    let source = r#"builtins.filterSource (path: _: baseNameOf path != "node_modules") ./web"#;
    sandbox.write(
        "a.nix",
        nix_file(&format!(r#"text (readFile "${{{source}}}/version")"#)),
    );
    sandbox.write("web/version", "1");
    sandbox.write("web/node_modules/file", "1");
    let spy = Spy::new(&sandbox);
    let mount = sandbox.mount(&[]);
    spy.take();
    sandbox
        .sh("echo 2 >web/node_modules/file; echo >web/node_modules/new")
        .ok();
    mount.wait();
    assert_eq!(spy.take(), (0, 0));
    sandbox.write("web/version", "2");
    mount.wait();
    assert_eq!(version(&mount, "a"), "2");
}
