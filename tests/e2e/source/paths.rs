use std::fs;

use super::{STORE, commit, declare, entries, failure};
use crate::harness::Sandbox;

#[test]
fn only_a_change_inside_the_set_starts_an_update() {
    let sandbox = Sandbox::new();
    sandbox
        .sh("mkdir -p api/v1 docs; echo 1 >api/v1/a.proto; touch api/README")
        .ok();
    declare(
        &sandbox,
        "path = 'api'\nfileset = 'fileFilter (f: f.hasExt \"proto\") ./api'",
    );
    let mount = sandbox.mount(&[]);
    let files = || {
        mount.wait();
        sandbox
            .sh("cd ../view/external/c; grep -r . | sort; find . -empty")
            .ok()
    };
    let updates = || mount.daemon.stderr().matches("Syncing").count();
    mount.wait_for_log("c: Settled");
    let before = updates();
    sandbox
        .sh("echo 2 >api/README; echo 2 >docs/b.proto; echo 2 >../view/root/api/v1/notes")
        .ok();
    assert_eq!(files(), "v1/a.proto:1\n");
    assert_eq!(updates(), before);

    sandbox
        .sh("mkdir -p api/v2/new; echo 2 >api/v2/new/b.proto")
        .ok();
    assert_eq!(files(), "v1/a.proto:1\nv2/new/b.proto:2\n");
    crate::harness::eventually("the update in the log", || updates() > before);
    sandbox
        .sh("echo 3 >api/v2/new/b.proto; mv api/v1 docs")
        .ok();
    assert_eq!(files(), "v2/new/b.proto:3\n");
}

#[test]
fn a_snapshot_of_the_repository_leaves_out_the_mount_inside_it_and_needs_no_nix() {
    let sandbox = Sandbox::new();
    commit(&sandbox, "up", "printf 1 >version");
    sandbox.script(sandbox.path("bin/nix"), "echo nix was run >&2; exit 1");
    declare(&sandbox, "path = '.'\n[cells.d]\ngit = '../up'");
    sandbox
        .sh(r#"git init -q .; printf odd >"$(printf 'caf\351\n#?')""#)
        .ok();
    let point = sandbox.repo().join("view");
    let mount =
        sandbox.start_mount_with(sandbox.command("turnkey").args(["mount", "view"]), &point);
    mount.wait();
    assert_eq!(
        sandbox.sh("cd view/external/c; ls -Ab; cat caf*").ok(),
        "caf\\351\\n#?\nturnkey.toml\nodd"
    );
    assert_eq!(mount.status()["generation"], 1);

    sandbox.sh("mkfifo pipe").ok();
    assert!(failure(&mount).contains("pipe is a socket, FIFO or device"));
    sandbox.sh("rm pipe").ok();
    mount.wait();
}

#[test]
fn a_directory_outside_the_repository_is_followed_too() {
    let sandbox = Sandbox::new();
    declare(&sandbox, "path = '../beside/lib'");
    let mount = sandbox.start_mount(&[]);
    assert!(failure(&mount).contains("beside/lib"));
    for version in ["1", "2"] {
        sandbox.write("../beside/lib/version", version);
        mount.wait();
        assert_eq!(mount.read("external/c/version"), version);
    }
}

#[test]
fn gc_keeps_the_snapshots_of_kept_generations_and_no_others() {
    let sandbox = Sandbox::new();
    sandbox.write(
        "turnkey.toml",
        "keep_generations = 2\n[cells.c]\npath = 'lib'",
    );
    sandbox.write("lib/version", "0");
    let mount = sandbox.mount(&[]);
    for version in ["1", "2", "3"] {
        sandbox.write("lib/version", version);
        mount.wait();
    }
    let kept = || {
        let entries = entries(&sandbox, &format!("{STORE}/entries"));
        let mut versions: Vec<_> = entries
            .iter()
            .map(|entry| fs::read_to_string(entry.join("tree/version")).unwrap())
            .collect();
        versions.sort();
        versions
    };
    drop(mount);
    sandbox.turnkey(&["gc"]).ok();
    assert_eq!(kept(), ["2", "3"]);
    let mount = sandbox.mount(&[]);
    mount.turnkey(&["rollback"]).ok();
    assert_eq!(mount.read("external/c/version"), "2");
}

#[test]
fn a_snapshot_never_enters_the_mount_in_place() {
    let sandbox = Sandbox::new();
    let cells = "[cells.c]\npath = '.'\n[cells.d]\npath = '.'\nfileset = './.'";
    sandbox.write(
        "turnkey.toml",
        format!("cells_dir = 'third/party'\n{cells}"),
    );
    let point = sandbox.repo().join("third/party");
    let mount = sandbox.start_mount_with(sandbox.command("turnkey").arg("mount"), &point);
    sandbox.write("third/own", "1");
    mount.wait();
    assert_eq!(
        sandbox.sh("cd third/party; ls -A c/third d/third").ok(),
        "c/third:\nown\n\nd/third:\nown\n"
    );
    let checked = sandbox.turnkey(&["check", "--json"]).json();
    assert_eq!(
        checked["cells"]["c"]["store_path"],
        mount.status()["cells"]["c"]["store_path"]
    );
}

#[test]
fn a_large_directory_is_updated_in_part_and_is_still_whole() {
    let sandbox = Sandbox::new();
    sandbox
        .sh("mkdir -p lib/many lib/few; cd lib; seq -f many/%g 4100 | xargs touch; echo 1 >few/f")
        .ok();
    declare(&sandbox, "path = 'lib'");
    let mount = sandbox.mount(&[]);
    sandbox
        .sh("echo 2 >lib/few/f; mkdir lib/new; echo 3 >lib/new/g")
        .ok();
    mount.wait();
    let status = mount.status();
    let stored = std::path::Path::new(status["cells"]["c"]["store_path"].as_str().unwrap());
    assert!(stored.join("many").is_symlink());
    drop(mount);

    sandbox.turnkey(&["gc", "--keep", "1"]).ok();
    let mount = sandbox.mount(&[]);
    assert_eq!(mount.status()["generation"], status["generation"]);
    sandbox.sh("diff -r lib ../view/external/c").ok();
}
