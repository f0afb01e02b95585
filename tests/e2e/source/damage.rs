//! Damaged files, full disks, and repositories or data directories that are not where they were.

use std::path::PathBuf;

use super::{STORE, declare};
use crate::harness::{Mount, Run, Sandbox};

fn stored_file(mount: &Mount<'_>) -> PathBuf {
    let status = mount.status();
    PathBuf::from(status["cells"]["c"]["store_path"].as_str().unwrap()).join("f")
}

#[test]
fn a_damaged_entry_is_made_again_by_the_next_mount() {
    let sandbox = Sandbox::new();
    sandbox.write("lib/f", "content");
    declare(&sandbox, "path = 'lib'");
    let file = stored_file(&sandbox.mount(&[]));
    let format = format!(": >../{STORE}/format.json");
    for damage in ["rm $f", ": >$f", "printf CONTENT >$f", &format] {
        sandbox
            .sh(&format!("f={}; chmod u+w $f; {damage}", file.display()))
            .ok();
        assert_eq!(
            sandbox.mount(&[]).read("external/c/f"),
            "content",
            "{damage}"
        );
    }
}

#[test]
fn refresh_reads_every_stored_byte_and_a_rollback_refuses_damage() {
    let sandbox = Sandbox::new();
    sandbox.write("lib/f", "old");
    declare(&sandbox, "path = 'lib'");
    let mount = sandbox.mount(&[]);
    let old = stored_file(&mount);
    sandbox.write("lib/f", "new");
    mount.wait();
    let new = stored_file(&mount);
    // As a disk would do it, with the same size and time.
    let rot = format!(
        "f={}; cp -p $f ../times; chmod u+w $f; printf NEW >$f; touch -r ../times $f",
        new.display()
    );
    sandbox.sh(&rot).ok();
    mount.turnkey(&["refresh"]).ok();
    mount.wait();
    assert_eq!(mount.read("external/c/f"), "new");

    std::fs::remove_file(old).unwrap();
    mount.turnkey(&["rollback"]).fails(1, "damaged");
    assert_eq!(mount.read("external/c/f"), "new");
}

#[test]
fn gc_frees_space_on_a_full_disk() {
    let sandbox = Sandbox::new();
    declare(&sandbox, "path = 'lib'");
    let script = "mkdir lib; seq 150000 >lib/big
        trap 'turnkey unmount ../view 2>/dev/null || true' EXIT
        turnkey mount -d --backend links ../view >&2; turnkey wait >&2
        echo small >lib/big; turnkey wait >&2; turnkey unmount ../view >&2
        cat /dev/zero >~/other || true
        turnkey gc --keep 1 >&2; seq 100000 >~/fits; turnkey generations | wc -l";
    if let Some(output) = sandbox.unshared("mount -t tmpfs -o size=3m none ~", script) {
        assert_eq!(output.ok().trim(), "1");
    }
}

#[test]
fn gc_deletes_the_outputs_of_a_missing_repository_only_when_asked() {
    let sandbox = Sandbox::new();
    sandbox.write("../other/turnkey.toml", "outputs = ['out']");
    sandbox.write("turnkey.toml", "");
    let mut command = sandbox.command("turnkey");
    command.args(["mount", "../view", "--repo", "../other"]);
    let mount = sandbox.start_mount_with(&mut command, &sandbox.path("view"));
    mount.wait();
    sandbox.sh("echo precious >../view/out/result").ok();
    drop(mount);
    sandbox.sh("mv ../other ../unplugged").ok();

    let report = sandbox.turnkey(&["gc", "--json"]).json();
    let kept = PathBuf::from(report["orphaned_outputs"][0]["path"].as_str().unwrap());
    assert_eq!(sandbox.read(kept.join("out/result")), "precious\n");
    sandbox.turnkey(&["gc", "--orphaned-outputs"]).ok();
    assert!(!kept.exists());
}

#[test]
fn commands_find_a_running_mount_whatever_their_own_data_directory() {
    let sandbox = Sandbox::new();
    sandbox.write("lib/f", "1");
    declare(&sandbox, "path = 'lib'");
    let mount = sandbox.mount(&[]);
    sandbox.write("lib/f", "2");
    mount.wait();
    let elsewhere = |arguments: &str| {
        let mut command = sandbox.command("turnkey");
        command.env("XDG_DATA_HOME", sandbox.path("elsewhere"));
        command
            .args(arguments.split(' '))
            .arg("--json")
            .run()
            .json()
    };
    assert_eq!(elsewhere("provenance")["generation"], 2);
    assert_eq!(elsewhere("diff")["cells"]["c"]["files"][0]["path"], "f");
    assert_eq!(elsewhere("gc --keep 1")["generations"], 1);
}
