//! Steps that use cells, with no mount.

use super::{repo, run, step};
use crate::harness::Run;

#[test]
fn a_step_reads_the_cells_that_it_declares_and_follows_their_content() {
    let cell = |name| format!("[cells.{name}]\npath = '{name}'\n");
    let user = step("a", "cat ../external/*/x >out", "", "out") + "cells = ['used']\n";
    let sandbox = repo(&[cell("used"), cell("other"), user]);
    sandbox.write("used/x", "1");
    sandbox.write("other/x", "other");
    run(&sandbox, &[]);
    assert_eq!(sandbox.read("out"), "1");
    sandbox.sh("touch used/x; echo >other/x").ok();
    assert_eq!(run(&sandbox, &[]), "");
    sandbox.write("used/x", "2");
    assert!(
        sandbox
            .turnkey(&["why", "a"])
            .ok()
            .contains("the cell used changed")
    );
    assert_eq!(run(&sandbox, &[]), "a: the cell used changed");
    assert_eq!(sandbox.read("out"), "2");

    sandbox.sh("sed -i 's/[*]/other/' turnkey.toml").ok();
    sandbox
        .turnkey(&["run"])
        .fails(1, "it used the cell other, which it does not declare");
    sandbox
        .sh("sed -i \"s/\\['used'/['usde'/\" turnkey.toml")
        .ok();
    sandbox.turnkey(&["run"]).fails(2, "did you mean `used`?");
}

#[test]
fn a_tool_from_the_toolchain_writes_the_manifest_of_a_cell_that_another_step_uses() {
    let sandbox = repo(&[
        step("generate", "pin >lib-deps.toml", "lock", "lib-deps.toml")
            + "cells = ['toolchain-profile']\n",
        step("consume", "cp ../external/lib/version out", "", "out") + "cells = ['lib']\n",
    ]);
    sandbox.flake(&["lib", "toolchain-profile"]);
    let pin = "#!/bin/sh\necho \"files.version = '$(cat lock)'\"";
    sandbox.set_cell("toolchain-profile", &[("bin/pin", pin)], "chmod +x bin/pin");
    sandbox.write("lib-deps.toml", "broken");
    for version in ["2", "3"] {
        sandbox.write("lock", version);
        run(&sandbox, &[]);
        assert_eq!(sandbox.read("out"), version);
    }
    assert_eq!(run(&sandbox, &[]), "");
}

#[test]
fn ctrl_c_ends_a_run_that_is_building_a_cell() {
    let sandbox = repo(&[step("a", ": >out", "", "out") + "cells = ['lib']\n"]);
    sandbox.flake(&["lib"]);
    let hold = sandbox.hold_build("lib");
    let mut running = sandbox.command("turnkey").arg("run").start();
    hold.reached();
    running.signal(rustix::process::Signal::INT);
    running.finish().fails(1, "interrupted");
    assert!(!sandbox.repo().join("out").exists());
}

#[test]
fn a_step_finds_its_cells_where_a_mount_in_place_shows_them_and_never_enters_that_mount() {
    let cell = |name| format!("[cells.{name}]\npath = '{name}'\n");
    let command = "cat .turnkey/cells/*/x $TURNKEY_CELLS/used/x >out; find . -name x | sort >>out";
    let user = step("a", command, "**/x", "out") + "cells = ['used']\n";
    let sandbox = repo(&[cell("used"), cell("other"), user]);
    sandbox.write("used/x", "1\n");
    sandbox.write("other/x", "other\n");
    sandbox.write(".turnkey/.gitignore", "*\n");
    run(&sandbox, &[]);
    assert_eq!(sandbox.read("out"), "1\n1\n./other/x\n./used/x\n");

    for backend in ["fuse", "links"] {
        let mount = ["mount", "--detach", "--backend", backend];
        sandbox.turnkey(&mount).ok();
        sandbox.turnkey(&["wait"]).ok();
        assert_eq!(sandbox.read(".turnkey/cells/other/x"), "other\n");
        let why = sandbox.turnkey(&["why", "a"]).ok();
        assert!(!why.contains("cells/"), "{why}");
        sandbox.turnkey(&["exec", "turnkey", "run"]).ok();
        assert_eq!(sandbox.read("out"), "1\n1\n./other/x\n./used/x\n");
        assert_eq!(run(&sandbox, &[]), "", "`exec` changes no step's PATH");
        sandbox.turnkey(&["unmount"]).ok();
    }
}
