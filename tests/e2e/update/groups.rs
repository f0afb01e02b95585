//! Cells that changed together switch together.

use super::{cell, generation, repository, version};
use crate::harness::{Mount, Sandbox};

/// Makes the changes count as one, however slowly the machine makes them.
fn together(sandbox: &Sandbox, changes: impl FnOnce()) {
    let _evaluation = sandbox.hold_evaluation();
    changes();
}

fn versions<const N: usize>(mount: &Mount, cells: [&str; N]) -> [String; N] {
    cells.map(|name| version(mount, name))
}

#[test]
fn a_failed_cell_holds_back_its_companions_but_no_later_change() {
    let sandbox = repository(&["a", "b", "c"]);
    let mount = sandbox.mount(&[]);
    together(&sandbox, || {
        sandbox.set_cell("a", &[], "exit 1");
        sandbox.set_version("b", "2");
    });
    mount.turnkey(&["wait"]).fails(1, "together with `a`");
    assert_eq!(
        [&cell(&mount, "b")["state"], &cell(&mount, "c")["state"]],
        ["Error", "Settled"]
    );

    sandbox.set_version("c", "2");
    assert_eq!(mount.turnkey(&["wait"]).code, 1);
    assert_eq!(versions(&mount, ["a", "b", "c"]), ["1", "1", "2"]);

    sandbox.set_version("a", "2");
    mount.wait();
    assert_eq!(versions(&mount, ["a", "b", "c"]), ["2", "2", "2"]);
    assert_eq!(generation(&mount), 3);
}

#[test]
fn removing_the_failed_cell_lets_the_others_go() {
    let sandbox = repository(&["a", "b"]);
    let mount = sandbox.mount(&[]);
    together(&sandbox, || {
        sandbox.write("a-deps.toml", "not TOML");
        sandbox.set_version("b", "2");
    });
    mount.turnkey(&["wait"]).fails(1, "together with `a`");
    sandbox.flake(&["b"]);
    mount.wait();
    assert_eq!(version(&mount, "b"), "2");
    assert_eq!(sandbox.sh("ls ../view/external").ok(), "b\n");
}

#[test]
fn a_removed_cell_stays_while_a_companion_has_failed() {
    let sandbox = Sandbox::new();
    let declare = |first: &str, second: &str| {
        let cells = format!("cells.{first}.path = 'api'\ncells.c.path = '{second}'");
        sandbox.write("turnkey.toml", cells);
    };
    let cells = || sandbox.sh("ls ../view/external").ok();
    sandbox.write("api/version", "1");
    declare("a", "api");
    let mount = sandbox.mount(&[]);
    declare("b", "api-2");
    mount.turnkey(&["wait"]).fails(1, "together with `c`");
    assert_eq!(version(&mount, "a"), "1");
    sandbox.write("api-2/version", "2");
    mount.wait();
    assert_eq!(cells(), "b\nc\n");
}

#[test]
fn a_cell_that_was_never_built_holds_nobody_back() {
    let sandbox = repository(&["a", "b", "c"]);
    sandbox.set_cell("a", &[], "exit 1");
    sandbox.write("c-deps.toml", "not TOML");
    let mount = sandbox.start_mount(&[]);
    assert_eq!(mount.turnkey(&["wait"]).code, 1);
    assert_eq!(
        (version(&mount, "b"), cell(&mount, "b")["state"].take()),
        ("1".into(), "Settled".into())
    );
    assert_eq!(
        [&cell(&mount, "a")["state"], &cell(&mount, "c")["state"]],
        ["Error"; 2]
    );
}

#[test]
fn a_slow_build_goes_on_while_a_later_change_switches() {
    let sandbox = repository(&["a", "b"]);
    let mount = sandbox.mount(&[]);
    let build = sandbox.hold_build("a");
    sandbox.set_version("a", "2");
    build.reached();
    sandbox.set_version("b", "2");
    crate::harness::eventually("b to switch", || generation(&mount) == 2);
    assert_eq!(
        (version(&mount, "b"), cell(&mount, "a")["state"].take()),
        ("2".into(), "Building".into())
    );
    build.release();
    mount.wait();
    assert_eq!(version(&mount, "a"), "2");
    crate::harness::eventually("the log to catch up", || {
        mount.daemon.stderr().ends_with("a: Settled\n")
    });
    assert_eq!(
        mount.daemon.stderr().matches("a> building a").count(),
        2,
        "it was not begun again"
    );
}
