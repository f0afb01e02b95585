//! Which files each cell follows.

use super::{Spy, cell, derivation, repository, version};
use crate::harness::{Sandbox, require};

#[test]
fn a_file_three_imports_away_is_followed_and_so_is_a_new_import() {
    let sandbox = Sandbox::new();
    let system = format!("{}-linux", std::env::consts::ARCH);
    sandbox.write(
        "flake.nix",
        format!("{{ outputs = _: {{ packages.{system} = import ./nix; }}; }}"),
    );
    sandbox.write("nix/default.nix", "{ a-cell = import ./cells/a.nix; }");
    sandbox.write(
        "nix/cells/a.nix",
        derivation("printf ${import ../../lib/version.nix} >version"),
    );
    sandbox.write("lib/version.nix", r#""1""#);
    let mount = sandbox.mount(&[]);
    sandbox.write("elsewhere/v.txt", "3");
    for (file, text, expected) in [
        ("lib/version.nix", r#""2""#, "2"),
        (
            "lib/version.nix",
            "builtins.readFile ../elsewhere/v.txt",
            "3",
        ),
        ("elsewhere/v.txt", "4", "4"),
    ] {
        sandbox.write(file, text);
        mount.wait();
        assert_eq!(version(&mount, "a"), expected);
    }
}

#[test]
fn watch_lists_decide_which_cells_a_change_disturbs() {
    let sandbox = repository(&["a", "b"]);
    let config = "watch = ['**/*.json', '!vendor']\n[cells.b]\nwatch = ['b-deps.toml']";
    sandbox.write("turnkey.toml", config);
    let mount = sandbox.mount(&[]);
    let evaluation = sandbox.hold_evaluation();
    sandbox.write("vendor/v.json", "1");
    mount.wait();
    sandbox.set_version("a", "2");
    evaluation.reached();
    assert_eq!(
        [&cell(&mount, "a")["state"], &cell(&mount, "b")["state"]],
        ["Syncing", "Settled"]
    );
    assert_eq!(cell(&mount, "a")["reason"], "a-deps.toml changed");
    sandbox.write("new/deep/v.json", "1");
    mount.wait_for_state("b", "Syncing");
}

#[test]
fn ignored_build_outputs_in_a_watched_directory_start_no_update() {
    let sandbox = Sandbox::new();
    let (system, a) = (
        std::env::consts::ARCH,
        derivation("cat ${./src}/v >version"),
    );
    sandbox.write(
        "flake.nix",
        format!("{{ outputs = _: {{ packages.{system}-linux.a-cell = {a}; }}; }}"),
    );
    sandbox
        .sh("mkdir -p src/target; printf 1 >src/v; echo target >.gitignore; git init -q; git add .")
        .ok();
    let spy = Spy::new(&sandbox);
    let mount = sandbox.mount(&[]);
    spy.take();
    sandbox.write("src/target/debug/program", "built");
    mount.wait();
    assert_eq!(spy.take(), (0, 0));
    sandbox.write("src/v", "2");
    mount.wait();
    assert_eq!(version(&mount, "a"), "2");
}

#[test]
fn a_change_is_not_lost_when_the_event_queue_overflows() {
    let sandbox = repository(&["a"]);
    let mount = sandbox.mount(&[]);
    let limit = std::fs::read_to_string("/proc/sys/fs/inotify/max_queued_events").unwrap();
    let mut files =
        ["x", "y"].map(|name| std::fs::File::create(sandbox.repo().join(name)).unwrap());
    mount.daemon.signal(rustix::process::Signal::STOP);
    for turn in 0..limit.trim().parse::<usize>().unwrap() * 2 {
        std::io::Write::write_all(&mut files[turn % 2], b".").unwrap();
    }
    sandbox.set_version("a", "2");
    mount.daemon.signal(rustix::process::Signal::CONT);
    mount.wait();
    assert_eq!(version(&mount, "a"), "2");
}

#[test]
fn files_are_polled_when_inotify_has_run_out() {
    let sandbox = Sandbox::new();
    sandbox.write("turnkey.toml", "[cells.a]\npath = 'api'");
    sandbox.write("api/version", "1");
    // The limit is the new namespace's own.
    let limit = "echo 0 >/proc/sys/user/max_inotify_watches";
    let script = "turnkey exec --backend links -- sh -ec '
        printf 2 >api/version; turnkey wait; cat $TURNKEY_VIEW/external/a/version
        printf 3 >api/version; until grep 3 $TURNKEY_VIEW/external/a/version; do sleep 0.05; done'";
    if let Some(output) = sandbox.unshared(limit, script) {
        assert_eq!(output.ok(), "23\n");
    }
}

#[test]
fn under_a_hold_changes_wait_with_the_gate_open() {
    let sandbox = repository(&["a"]);
    let mount = sandbox.mount(&["--policy", "ci"]);
    sandbox.write("next", Sandbox::manifest(&[("version", "2")], ""));
    let script = "cp next a-deps.toml; cat ../external/a/version; turnkey status --json >status; ! turnkey rollback 1";
    assert_eq!(
        mount
            .turnkey(&["exec", "--hold", "--", "sh", "-ec", script])
            .ok(),
        "1"
    );
    let status: serde_json::Value = serde_json::from_str(&sandbox.read("status")).unwrap();
    assert_eq!(status["state"], "Settled");
    assert_eq!(status["pending"]["a-deps.toml changed"][0], "a");
    mount.wait();
    assert_eq!(version(&mount, "a"), "2");
}

#[test]
fn a_configuration_that_is_saved_before_the_first_watch_is_not_lost() {
    let sandbox = repository(&[]);
    sandbox.write("api/version", "1");
    sandbox.sh("git init -q; git add -A").ok();
    // The first evaluation asks Git what it tracks.
    let git = require("git");
    let save = "[ -e ~/saved ] || { echo \"cells.a.path = 'api'\" >turnkey.toml; : >~/saved; }";
    let script = format!("(cd {:?}; {save}); exec {git:?} \"$@\"", sandbox.repo());
    sandbox.script(sandbox.path("bin/git"), &script);
    assert_eq!(version(&sandbox.mount(&[]), "a"), "1");
}
