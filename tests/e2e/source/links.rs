use serde_json::json;

use super::{declare, failure};
use crate::harness::Sandbox;

#[test]
fn links_shows_the_level_of_a_tree_and_of_each_link() {
    let sandbox = Sandbox::new();
    sandbox
        .sh("mkdir -p t/a; touch t/file; ln -s ../b t/a/in; ln -s ./x/../../../y t/out")
        .ok();
    insta::assert_snapshot!(sandbox.turnkey(&["links", "t"]), @r"
    level 1
    1  a/in -> ../b
    2  out -> ./x/../../../y
    ");
    let links = |path| sandbox.turnkey(&["links", "--json", path]).json();
    assert_eq!(links("t/file"), json!({ "level": 0, "links": [] }));
    assert_eq!(links("t/out")["level"], 2);
    sandbox.sh("ln -sf /etc t/a/in").ok();
    assert_eq!(
        links("t/a"),
        json!({ "level": null, "links": [{ "path": "in", "target": "/etc", "level": null }] })
    );
    sandbox
        .turnkey(&["links", "missing"])
        .fails(1, "cannot read missing");
}

#[test]
fn a_link_that_leaves_the_cell_is_held_to_its_level_after_subdir() {
    let sandbox = Sandbox::new();
    let pack = "mkdir -p t/a/deep t/b; echo 1 >t/b/f; ln -s ../b t/a/link; ln -s ../../b t/a/deep/far; tar -cf a.tar t; sha256sum a.tar";
    let archive = format!(
        "archive = 'a.tar'\nsha256 = '{}'",
        &sandbox.sh(pack).ok()[..64]
    );
    declare(&sandbox, &archive);
    let mount = sandbox.mount(&[]);
    assert_eq!(mount.read("external/c/a/link/f"), "1\n");
    assert!(!mount.daemon.stderr().contains("leaves the cell"));

    declare(&sandbox, &format!("{archive}\nsubdir = 't/a'"));
    mount.wait();
    assert_eq!(
        sandbox.sh("readlink ../view/external/c/link").ok(),
        "../b\n"
    );
    let warning = "link -> ../b leaves the cell";
    mount.wait_for_log(warning);
    assert!(sandbox.turnkey(&["check"]).to_string().contains(warning));

    declare(&sandbox, &format!("{archive}\nsubdir = 't/a/deep'"));
    assert!(failure(&mount).contains("far -> ../../b needs symlink level 1"));
    declare(
        &sandbox,
        &format!("{archive}\nsubdir = 't/a/deep'\nsymlink_level = 1"),
    );
    mount.wait();
    declare(
        &sandbox,
        &format!("{archive}\nsubdir = 't/a/deep'\nsymlinks = 'resolve'"),
    );
    mount.wait();
    assert_eq!(mount.read("external/c/far/f"), "1\n");
}
