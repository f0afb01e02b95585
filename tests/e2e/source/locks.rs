use super::{commit, declare, failure};
use crate::harness::{Run, Sandbox};

const TWO_CELLS: &str = "git = '../up'\nref = 'main'\n[cells.d]\ngit = '../up'";

#[test]
fn a_locked_ref_moves_only_on_request() {
    let sandbox = Sandbox::new();
    let first = commit(&sandbox, "up", "printf 1 >version");
    declare(&sandbox, TWO_CELLS);
    let mount = sandbox.mount(&[]);
    let versions = || {
        mount.wait();
        mount.read("external/c/version") + &mount.read("external/d/version")
    };
    let locked = sandbox.read("turnkey.lock");
    assert_eq!(locked.matches(&first).count(), 2);

    let second = commit(&sandbox, "up", "printf 2 >version");
    mount.turnkey(&["refresh"]).ok();
    sandbox.turnkey(&["lock"]).ok();
    assert_eq!(
        (versions(), sandbox.read("turnkey.lock")),
        ("11".into(), locked.clone())
    );

    let report = sandbox.turnkey(&["lock", "--update", "d", "--json"]).json();
    assert_eq!(
        [
            &report["cells"]["d"]["previous"],
            &report["cells"]["d"]["commit"]
        ],
        [&first, &second]
    );
    assert_eq!(versions(), "12");
    sandbox.turnkey(&["lock", "--update"]).ok();
    assert_eq!(versions(), "22");
    sandbox.write("turnkey.lock", locked);
    assert_eq!(versions(), "11");
}

#[test]
fn a_teammate_gets_the_locked_commit_however_the_file_was_saved() {
    let sandbox = Sandbox::new();
    let first = commit(&sandbox, "up", "printf 1 >version");
    declare(&sandbox, "git = '../up'");
    sandbox.turnkey(&["lock"]).ok();
    commit(&sandbox, "up", "printf 2 >version");
    sandbox.sh("rm -r ~/.cache").ok();
    let text = sandbox
        .read("turnkey.lock")
        .trim_end()
        .replace('\n', "\r\n");
    let text = format!("\u{feff}{}", text.replace(&first, &first.to_uppercase()));
    let saved: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    sandbox.write("turnkey.lock", &saved);
    assert_eq!(sandbox.mount(&[]).read("external/c/version"), "1");
    assert_eq!(
        std::fs::read(sandbox.repo().join("turnkey.lock")).unwrap(),
        saved
    );
}

#[test]
fn a_lock_that_cannot_be_used_is_left_untouched() {
    let sandbox = Sandbox::new();
    commit(&sandbox, "up", "printf 1 >version");
    declare(&sandbox, "git = '../up'");
    let mount = sandbox.mount(&[]);
    let good = sandbox.read("turnkey.lock");
    for (text, cause) in [
        (
            good.replace("version = 1", "version = 2"),
            "format version 2",
        ),
        ("[cells".into(), "line 1"),
    ] {
        sandbox.write("turnkey.lock", &text);
        assert!(failure(&mount).contains(cause));
        assert!(
            sandbox
                .turnkey(&["lock", "--update"])
                .stderr
                .contains(cause)
        );
        assert_eq!(sandbox.read("turnkey.lock"), text);
    }
    sandbox.write("turnkey.lock", good);
    mount.wait();
}

#[test]
fn lock_forgets_removed_cells_and_names_mistaken_ones() {
    let sandbox = Sandbox::new();
    commit(&sandbox, "up", "printf 1 >version");
    declare(&sandbox, TWO_CELLS);
    let both = [(); 2].map(|()| sandbox.command("turnkey").arg("lock").start());
    both.map(|mut lock| lock.finish().ok())
        .iter()
        .for_each(|table| assert_eq!(table.lines().count(), 2));
    declare(
        &sandbox,
        "git = '../up'\nref = 'main'\n[cells.local]\npath = '.'",
    );
    sandbox.turnkey(&["lock"]).ok();
    assert!(!sandbox.read("turnkey.lock").contains("cells.d"));
    sandbox
        .turnkey(&["lock", "--update", "local"])
        .fails(2, "follows no Git ref");
    sandbox
        .turnkey(&["lock", "--update", "cc"])
        .fails(2, "did you mean `c`?");
    assert_eq!(sandbox.sh("ls -A").ok(), "turnkey.lock\nturnkey.toml\n");
}
