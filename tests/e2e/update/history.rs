//! Generations: listing, comparing, going back and letting go.

use insta::assert_snapshot;

use super::{Spy, cell, generation, history_directory, repository, version};
use crate::harness::{Sandbox, eventually};

#[test]
fn generations_and_diff_work_with_the_mount_and_without() {
    let sandbox = repository(&["a", "b"]);
    sandbox.set_cell("a", &[("same", ""), ("gone", ""), ("version", "1")], "");
    let mount = sandbox.mount(&[]);
    sandbox.set_cell("a", &[("same", ""), ("new/file", ""), ("version", "2")], "");
    mount.wait();
    sandbox.flake(&["a"]);
    mount.wait();
    assert_eq!(
        mount.turnkey(&["diff"]).ok(),
        "b: removed\n  removed   version\n"
    );
    drop(mount);
    assert_snapshot!(sandbox.turnkey(&["diff", "1", "2"]), @r"
    a: modified
      removed   gone
      added     new/
      added     new/file
      modified  version
    ");
    assert_eq!(
        sandbox.turnkey(&["diff", "1", "--cells"]).ok(),
        "a: modified\nb: removed\n"
    );
    let listed = sandbox.turnkey(&["generations", "--json"]).json();
    assert_eq!(
        (&listed["current"], &listed["generations"][1]["changed"][0]),
        (&3.into(), &"a".into())
    );
    sandbox
        .turnkey(&["diff", "7"])
        .fails(1, "the kept generations are 1, 2, 3");
}

#[test]
fn a_rollback_needs_no_nix_and_stands_until_a_change_or_refresh() {
    let sandbox = repository(&["a"]);
    let spy = Spy::new(&sandbox);
    let mount = sandbox.mount(&[]);
    mount
        .turnkey(&["rollback"])
        .fails(1, "no earlier generation");
    sandbox.flake(&["a", "b"]);
    sandbox.set_version("a", "2");
    mount.wait();
    spy.take();
    mount.turnkey(&["rollback", "1"]).ok();
    sandbox.set_version("a", "2");
    mount.wait();
    drop(mount);
    let mount = sandbox.mount(&[]);
    assert_eq!(
        (version(&mount, "a"), generation(&mount), spy.take()),
        ("1".into(), 1, (0, 0))
    );
    assert!(cell(&mount, "b").is_null());

    mount.turnkey(&["refresh"]).ok();
    mount.wait();
    assert_eq!([version(&mount, "a"), version(&mount, "b")], ["2", "1"]);
    mount.turnkey(&["rollback", "1"]).ok();
    sandbox.set_version("b", "2");
    mount.wait();
    assert_eq!([version(&mount, "a"), version(&mount, "b")], ["2", "2"]);
    assert_eq!(mount.turnkey(&["diff", "--json"]).json()["from"], 1);
    assert_eq!(mount.status()["rolled_back"], false);
    assert_eq!(
        mount.turnkey(&["rollback"]).ok(),
        "rolled back to generation 1\n"
    );
    assert_eq!(mount.status()["rolled_back"], true);
}

#[test]
fn a_rollback_with_no_stored_observations_still_ends_at_a_change() {
    let sandbox = repository(&["a"]);
    let mount = sandbox.mount(&[]);
    sandbox.set_version("a", "2");
    mount.wait();
    mount.turnkey(&["rollback"]).ok();
    drop(mount);
    // Version 0.1 stored none.
    std::fs::remove_file(history_directory(&sandbox).join("evaluations.json")).unwrap();
    let mount = sandbox.mount(&[]);
    assert_eq!(version(&mount, "a"), "1");
    sandbox.set_version("a", "3");
    mount.wait();
    assert_eq!(version(&mount, "a"), "3");
}

#[test]
fn a_rollback_gets_out_of_an_error_and_out_of_a_build() {
    let sandbox = repository(&["a"]);
    let mount = sandbox.mount(&["--policy", "strict"]);
    sandbox.set_cell("a", &[], "exit 1");
    assert_eq!(mount.turnkey(&["wait"]).code, 1);
    mount.turnkey(&["rollback", "1"]).ok();
    assert_eq!(version(&mount, "a"), "1");
    let build = sandbox.hold_build("a");
    sandbox.set_version("a", "2");
    build.reached();
    mount.turnkey(&["rollback", "1"]).ok();
    mount.wait();
    assert_eq!(version(&mount, "a"), "1");
}

#[test]
fn a_broken_configuration_counts_again_when_a_rollback_ends() {
    let sandbox = repository(&["a"]);
    let mount = sandbox.mount(&[]);
    sandbox.write("turnkey.toml", "typo = 1");
    mount.turnkey(&["wait"]).fails(1, "typo");
    mount.turnkey(&["rollback", "1"]).ok();
    mount.wait();
    sandbox.set_version("a", "2");
    mount.turnkey(&["wait"]).fails(1, "typo");
}

#[test]
fn old_generations_go_and_their_store_paths_with_them() {
    let sandbox = Sandbox::with_private_store();
    sandbox.flake(&["a"]);
    sandbox.write("turnkey.toml", "keep_generations = 2");
    let mount = sandbox.start_mount(&[]);
    let paths = ["1", "2", "3"].map(|number| {
        mount.wait();
        sandbox.set_version("a", number);
        mount.wait();
        sandbox.on_disk(cell(&mount, "a")["store_path"].as_str().unwrap())
    });
    mount
        .turnkey(&["rollback", "1"])
        .fails(1, "generation 1 is gone");
    assert_eq!(version(&mount, "a"), "3");
    let left = || {
        sandbox.sh("turnkey gc; nix-collect-garbage").ok();
        paths.each_ref().map(|path| path.exists())
    };
    eventually("the first to be collected", || {
        left() == [false, true, true]
    });
    drop(mount);
    assert_eq!(
        sandbox.turnkey(&["gc", "--keep", "1", "--json"]).json()["generations"],
        1
    );
    assert_eq!(left(), [false, false, true]);
    sandbox.turnkey(&["diff"]).fails(1, "is gone");
}
