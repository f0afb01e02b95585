//! `turnkey check`.

use insta::assert_snapshot;

use super::repository;

#[test]
fn check_builds_every_cell_and_leaves_nothing_behind() {
    let sandbox = repository(&["a", "b"]);
    let output = sandbox.turnkey(&["check"]);
    assert!(output.stderr.contains("a> building a"), "{output}");
    assert_snapshot!(output.ok(), @r"
    a  ok  /nix/store/HASH-a
    b  ok  /nix/store/HASH-b
    ");
    assert_eq!(
        sandbox
            .sh(r#"find "$XDG_DATA_HOME"/turnkey/mounts/* -mindepth 1"#)
            .ok(),
        ""
    );
}

#[test]
fn check_reports_each_failure_and_the_links_that_leave_a_cell() {
    let sandbox = repository(&["a", "b", "c"]);
    sandbox.set_cell("a", &[], "exit 1");
    sandbox.set_cell("b", &[], "ln -s ../../up up");
    sandbox.write("turnkey.toml", "[cells.b]\nsymlinks = 'check'");
    let output = sandbox.turnkey(&["check", "--json"]);
    let report: serde_json::Value = serde_json::from_str(&output.stdout).unwrap();
    assert_eq!(
        ["a", "b", "c"].map(|name| report["cells"][name]["state"].clone()),
        ["Error", "Error", "Settled"]
    );
    output.fails(1, "../../up");
    sandbox.write("turnkey.toml", "[cells.b]\nsymlink = 'check'");
    sandbox.turnkey(&["check"]).fails(2, "line 2");
}
