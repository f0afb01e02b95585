//! Adding to the store, and not doing the work twice.

use std::fs;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use super::fileset;
use super::laziness::opens;
use crate::harness::{Run, Sandbox, eventually, require};

const CACHE: &str = "home/.cache/turnkey/filesets.json";

fn project(sandbox: Sandbox) -> Sandbox {
    sandbox.sh("mkdir -p d/e; echo one >a; seq 200000 >d/large; touch d/e/run; chmod +x d/e/run; ln -s ../a d/link").ok();
    sandbox
}

fn real_daemon() -> PathBuf {
    let chosen = std::env::var_os("TURNKEY_TEST_NIX_BIN");
    chosen.map_or_else(
        || require("nix-daemon"),
        |bin| Path::new(&bin).join("nix-daemon"),
    )
}

/// Runs `script` each time that a hash has been computed and the store is about to be asked.
fn before_sending(sandbox: &Sandbox, script: &str) {
    let relay = format!(
        "{{ dd bs=8 count=1 >\"$TMPDIR/hello\" 2>/dev/null; {script}; cat \"$TMPDIR/hello\" -; }} | '{}' \"$@\"",
        real_daemon().display()
    );
    sandbox.script(sandbox.path("bin/nix-daemon"), &relay);
}

/// Hashes the tree until its files are old enough for the hash to be remembered.
fn remembered_hash(sandbox: &Sandbox) -> String {
    let hash = || fileset(sandbox, "hash", "./.").ok();
    eventually("a hash that reads no file", || {
        !opens(sandbox, "a", || {
            hash();
        })
    });
    hash()
}

#[test]
fn nix_accepts_what_was_imported_and_gets_it_only_once() {
    let sandbox = project(Sandbox::with_private_store());
    let import = || sandbox.turnkey(&["-v", "fileset", "import", "--expr", "./."]);
    let first = import();
    assert!(first.stderr.contains("sending"), "{first}");
    let path = first.ok();
    assert_eq!(path, fileset(&sandbox, "hash", "./.").ok());
    sandbox.sh(&format!("nix-store --verify-path {path}")).ok();
    assert_eq!(
        path,
        sandbox
            .sh("cp -a . ../source; nix-store --add ../source")
            .ok()
    );

    let again = import();
    assert!(again.stderr.contains("in the store already") && !again.stderr.contains("sending"));
    assert_eq!(again.ok(), path);

    sandbox.sh("nix-store --gc").ok();
    assert!(!sandbox.on_disk(path.trim()).exists());
    assert_eq!(import().ok(), path);
    assert_eq!(
        sandbox.read(sandbox.on_disk(path.trim()).join("d/link")),
        "one\n"
    );
}

#[test]
fn a_user_whom_the_daemon_does_not_trust_can_import() {
    let sandbox = project(Sandbox::with_private_store());
    let socket = sandbox.path("run/nix.socket");
    let mut daemon = sandbox.command(real_daemon());
    daemon.env("NIX_DAEMON_SOCKET_PATH", &socket);
    let _daemon = daemon.args(["--option", "trusted-users", ""]).start();
    eventually("the daemon's socket", || {
        UnixStream::connect(&socket).is_ok()
    });
    let mut import = sandbox.command("turnkey");
    import.env("NIX_CONFIG", format!("store = unix://{}", socket.display()));
    let path = import
        .args(["fileset", "import", "--expr", "./."])
        .run()
        .ok();
    sandbox.sh(&format!("nix-store --verify-path {path}")).ok();
}

#[test]
fn a_change_of_equal_size_and_mtime_is_noticed() {
    let sandbox = project(Sandbox::new());
    let mut seen = vec![remembered_hash(&sandbox)];
    for change in [
        "touch -r a ../time; echo two >a; touch -r ../time a",
        "echo six >b; touch -r a b; mv b a",
        "chmod +x a",
        "ln -sfn ../b d/link",
        "mv d/e d/f",
    ] {
        sandbox.sh(change).ok();
        let path = fileset(&sandbox, "import", "./.").ok();
        assert!(!seen.contains(&path), "{change}");
        assert_eq!(remembered_hash(&sandbox), path, "{change}");
        seen.push(path);
    }
}

#[test]
fn a_file_that_changes_during_the_import_gives_a_retry() {
    for change in ["echo two >a", "rm a", "rm a; mkdir a; touch a/b"] {
        let sandbox = project(Sandbox::with_private_store());
        let before = fileset(&sandbox, "hash", "./.").ok();
        before_sending(
            &sandbox,
            &format!("[ -e ../done ] || {{ touch ../done; {change}; }}"),
        );
        let path = fileset(&sandbox, "import", "./.").ok();
        assert_ne!(path, before);
        assert_eq!(path, fileset(&sandbox, "hash", "./.").ok());
        sandbox.sh(&format!("nix-store --verify-path {path}")).ok();
    }
}

#[test]
fn a_file_that_keeps_changing_gives_an_error() {
    let sandbox = project(Sandbox::with_private_store());
    // Without the collection, a later attempt would find in the store what an earlier one sent.
    before_sending(&sandbox, "echo more >>a; nix-store --gc >/dev/null 2>&1");
    let output = fileset(&sandbox, "import", "./.");
    assert_eq!(output.stdout, "");
    output.fails(1, "changed while it was read");
}

#[test]
fn trouble_with_nix_is_reported_in_its_words() {
    let sandbox = project(Sandbox::with_private_store());
    let import = |variable, value: &str| {
        let mut command = sandbox.command("turnkey");
        command
            .env(variable, value)
            .args(["fileset", "import", "--expr", "./."])
            .run()
    };
    let socket = sandbox.path("run/absent.socket");
    import(
        "NIX_CONFIG",
        &format!("store = unix://{}", socket.display()),
    )
    .fails(1, "the Nix daemon runs");
    let elsewhere = format!(
        "store = local?root={}&store=/other",
        sandbox.path("other").display()
    );
    import("NIX_CONFIG", &elsewhere).fails(1, "is not in the Nix store");

    let cut_short = format!(
        "dd bs=1 count=2000 2>/dev/null | '{}' \"$@\"",
        real_daemon().display()
    );
    sandbox.script(sandbox.path("bin/nix-daemon"), &cut_short);
    fileset(&sandbox, "import", "./.").fails(1, "cannot add to the Nix store");
}

#[test]
fn a_damaged_cache_is_made_again_and_a_newer_one_is_left_alone() {
    let sandbox = project(Sandbox::new());
    let path = remembered_hash(&sandbox);
    let cache = sandbox.path(CACHE);
    fs::write(&cache, "{\"version\":1,").unwrap();
    assert_eq!(remembered_hash(&sandbox), path);

    fs::write(&cache, "{\"version\":2}").unwrap();
    let output = fileset(&sandbox, "hash", "./.");
    assert!(output.stderr.contains("has format version 2"), "{output}");
    assert_eq!(output.ok(), path);
    assert_eq!(sandbox.read(cache), "{\"version\":2}");
}
