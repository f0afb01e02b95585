//! Steps as a part of Syncing.

use super::{cell, generation, repository, version};
use crate::harness::Sandbox;

fn with_generator(cells: &[&str], run: &str, more: &str) -> Sandbox {
    let sandbox = repository(cells);
    let run = format!(r#"v=$({run}); printf 'files.version = "%s"' "$v" >a-deps.toml"#);
    let step = format!(
        "[steps.gen]\nrun = '''{run}'''\ninputs = ['a.lock']\noutputs = ['a-deps.toml']\n{more}"
    );
    sandbox.write("turnkey.toml", step);
    sandbox.write("a.lock", "2");
    sandbox
}

#[test]
fn a_strict_reader_right_after_the_save_gets_what_the_step_led_to() {
    let sandbox = with_generator(&["a"], "cat a.lock", "");
    let mount = sandbox.mount(&["--allow-steps", "--policy", "strict"]);
    assert_eq!((version(&mount, "a"), generation(&mount)), ("2".into(), 1));
    let save_and_read = |text: &str| {
        sandbox.sh(&format!(
            "cd ../view; printf {text} >root/a.lock; cat external/a/version"
        ))
    };
    assert_eq!(save_and_read("3").ok(), "3");
    assert_eq!(save_and_read("3").ok(), "3");
    assert_eq!(generation(&mount), 2);
}

#[test]
fn a_failed_step_fails_the_cells_after_it_until_it_is_fixed() {
    let sandbox = with_generator(&["a"], "cat a.lock", "");
    sandbox
        .sh("sed -i 's/v=/grep -qv bad a.lock || exit 7; v=/' turnkey.toml")
        .ok();
    let mount = sandbox.mount(&["--allow-steps"]);
    sandbox.write("a.lock", "bad");
    mount.turnkey(&["wait"]).fails(1, "gen");
    assert_eq!(
        (cell(&mount, "a")["state"].take(), version(&mount, "a")),
        ("Error".into(), "2".into())
    );
    sandbox.write("a.lock", "2");
    mount.wait();
    sandbox.write("a.lock", "bad");
    mount.turnkey(&["wait"]).fails(1, "gen");
    mount.turnkey(&["rollback", "1"]).ok();
    mount.wait();
}

#[test]
fn a_cell_that_a_step_uses_is_built_first() {
    let sandbox = with_generator(
        &["a", "tool"],
        "cat a.lock ../external/tool/version",
        "cells = ['tool']",
    );
    let mount = sandbox.mount(&["--allow-steps", "--policy", "strict"]);
    assert_eq!(version(&mount, "a"), "21");
    sandbox.set_version("tool", "5");
    mount.wait();
    assert_eq!((version(&mount, "a"), generation(&mount)), ("25".into(), 2));
}

#[test]
fn without_the_flag_no_step_runs() {
    let sandbox = with_generator(&["a"], "cat a.lock", "");
    sandbox.turnkey(&["check"]).ok();
    let mount = sandbox.mount(&[]);
    assert_eq!(version(&mount, "a"), "1");
    sandbox.turnkey(&["check", "--allow-steps"]).ok();
    mount.wait();
    assert_eq!(version(&mount, "a"), "2");
}

#[test]
fn a_failed_step_fails_a_cell_that_another_step_uses_too() {
    let user =
        "[steps.use]\nrun = 'cat ../external/a/version >copy'\ncells = ['a']\noutputs = ['copy']";
    let sandbox = with_generator(&["a"], "grep -v bad a.lock || kill $$", user);
    let mount = sandbox.mount(&["--allow-steps", "--policy", "strict"]);
    sandbox
        .sh("cd ../view; echo bad >root/a.lock; cat external/a/version")
        .fails(1, "Input/output error");
    mount.turnkey(&["wait"]).fails(1, "gen");
    sandbox.write("a.lock", "3");
    mount.wait();
    assert_eq!([version(&mount, "a"), sandbox.read("copy")], ["3", "3"]);
}

#[test]
fn check_refuses_a_step_that_names_an_unknown_cell() {
    let sandbox = with_generator(&["a"], "cat a.lock", "cells = ['aa']");
    sandbox.turnkey(&["check"]).fails(2, "did you mean `a`?");
}
