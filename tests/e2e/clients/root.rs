//! Programs that lean on mappings, locks, hard links and renames, run in `root/`.

use super::in_root;
use crate::harness::{Run, Sandbox, require};

/// Runs `script` in both cache modes, and `afterwards` on what reached the repository.
fn prints(script: &str, afterwards: &str, expected: &str) {
    for cache in ["full", "none"] {
        let sandbox = Sandbox::new();
        sandbox.write("turnkey.toml", "discover = false\noutputs = ['out']");
        let mount = sandbox.mount(&["--cache", cache]);
        let inside = in_root(&sandbox, &mount, script).run().ok();
        drop(mount);
        let beside = sandbox.sh(afterwards).ok();
        assert_eq!(inside + &beside, expected, "with --cache {cache}");
    }
}

#[test]
fn git_commits_packs_and_clones() {
    require("git");
    let script = "git init -qb main; seq 1000 >a; git add .; git commit -qm one
        git switch -qc side; git mv a b; git commit -qm two
        git switch -q main; git merge -q side; git gc -q
        git clone -q . copy; git status --short; git -C copy log --format=%s";
    let afterwards = "git fsck --strict; find copy -name '*.pack' -printf '%n links'";
    prints(script, afterwards, "?? copy/\ntwo\none\n2 links");
}

#[test]
fn cargo_builds_and_replaces_a_program() {
    let script = "cargo init -q --name app --vcs none; cargo run -q --offline
        sed -i s/world/again/ src/main.rs; cargo run -q --offline";
    let expected = "Hello, world!\nHello, again!\nHello, again!\n";
    prints(script, "target/debug/app", expected);
}

#[test]
fn sqlite_takes_concurrent_writers_in_wal_mode() {
    require("sqlite3");
    let script = r#"for db in db "$VIEW/out/db"; do
        sqlite3 "$db" 'pragma journal_mode = wal; create table t (n); insert into t values (0)'
        for writer in 1 2 3; do
            seq 30 | sed 's/.*/update t set n = n + 1;/' |
                sqlite3 -cmd '.timeout 60000' -cmd 'pragma synchronous = off' "$db" &
        done
        wait; sqlite3 "$db" 'select n from t'
    done"#;
    let afterwards = "sqlite3 db 'pragma integrity_check; select n from t'";
    prints(script, afterwards, "wal\n90\nwal\n90\nok\n90\n");
}
