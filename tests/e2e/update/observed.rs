//! A cell follows whatever its evaluation observed, however the code spelled it.

use super::{COMMIT_ALL, Spy, cell, flake_of, nix_build, nix_file, version};
use crate::harness::{Mount, Sandbox};

/// Runs `script`, and gives the version of `name` once the mount has dealt with that.
#[track_caller]
fn after(sandbox: &Sandbox, mount: &Mount, script: &str, name: &str) -> String {
    sandbox.sh(script).ok();
    mount.wait();
    version(mount, name)
}

#[test]
fn each_way_to_name_a_file_is_followed() {
    let sandbox = Sandbox::new();
    let cells = [
        ("a", r#"text (readFile "${self}/a")"#),
        ("b", r#"text (readFile (./. + "/b"))"#),
        ("c", r#"text (readFile ./${"c"})"#),
        ("d", "text (readFile ./link)"),
        ("e", "text (maybe ./e)"),
        ("f", "text (toString (attrNames (readDir ./listed)))"),
        ("g", "text inputs.sub.value"),
    ];
    sandbox.write(
        "flake.nix",
        flake_of(r#"inputs.sub.url = "path:./sub";"#, &cells),
    );
    sandbox.write(
        "sub/flake.nix",
        "{ outputs = _: { value = builtins.readFile ./value; }; }",
    );
    for file in ["a", "b", "c", "d", "listed/1", "sub/value"] {
        sandbox.write(file, "1");
    }
    sandbox.sh(&format!("ln -s d link; {COMMIT_ALL}")).ok();
    let mount = sandbox.mount(&[]);
    for (script, name, expected) in [
        ("printf 2 >a", "a", "2"),
        ("printf 2 >b", "b", "2"),
        ("printf 2 >c", "c", "2"),
        ("printf 3 >d", "d", "3"),
        ("ln -sf a link", "d", "2"),
        ("printf 2 >e", "e", "absent"),
        ("git add e", "e", "2"),
        ("git rm -q --cached e", "e", "absent"),
        (": >listed/2; git add listed", "f", "1 2"),
        ("printf 2 >sub/value", "g", "2"),
    ] {
        assert_eq!(after(&sandbox, &mount, script, name), expected, "{script}");
    }
}

#[test]
fn the_whole_source_and_the_commit_are_what_nix_build_sees() {
    let sandbox = Sandbox::new();
    let cells = [
        ("all", "copy self"),
        ("rev", r#"text (self.rev or "dirty")"#),
    ];
    sandbox.write("sub/flake.nix", flake_of("", &cells));
    let declare = |(name, _)| format!("cells.{name}.flake = './sub#{name}-cell'\n");
    sandbox.write("turnkey.toml", cells.map(declare).concat());
    sandbox.sh(COMMIT_ALL).ok();
    let mount = sandbox.mount(&[]);
    for script in [
        "true",
        "echo >sub/new; git add sub/new",
        "git commit -qm second",
        "git commit -qm third --allow-empty",
    ] {
        sandbox.sh(script).ok();
        mount.wait();
        for (name, _) in cells {
            let built = nix_build(&sandbox, &format!("./sub#{name}-cell")).unwrap();
            assert_eq!(cell(&mount, name)["store_path"], built, "{script}");
        }
    }
    assert_eq!(
        version(&mount, "rev"),
        sandbox.sh("git rev-parse HEAD").ok().trim()
    );
}

#[test]
fn a_change_that_git_overlooks_counts_only_while_the_work_tree_is_dirty() {
    let sandbox = Sandbox::new();
    sandbox.write("flake.nix", flake_of("", &[("a", "copy ./data")]));
    sandbox.write("data/file", "1");
    sandbox.write("other", "1");
    sandbox.sh(COMMIT_ALL).ok();
    let mount = sandbox.mount(&[]);
    for script in [
        "git config core.fileMode false; chmod +x data/file",
        "echo 2 >other",
        "git checkout other; chmod -x data/file; echo 2 >data/file",
        "git update-index --assume-unchanged data/file",
    ] {
        sandbox.sh(script).ok();
        mount.wait();
        let built = nix_build(&sandbox, ".#a-cell").unwrap();
        assert_eq!(cell(&mount, "a")["store_path"], built, "{script}");
    }
}

#[test]
fn files_outside_the_repository_are_followed_from_a_mount_in_place() {
    let sandbox = Sandbox::new();
    sandbox.write("turnkey.toml", "cells.a.nix = 'a.nix'");
    sandbox.write(
        "a.nix",
        nix_file("text (readFile ./link + maybe ../later/file + readFile ./hard)"),
    );
    sandbox.sh("printf 1 >../target; ln -s ../target link; mkdir ../far; printf x >../far/hard; ln ../far/hard .").ok();
    let mount = sandbox.mount_in_place(&[]);
    for (script, expected) in [
        ("printf 2 >../target", "2absentx"),
        ("mkdir ../later; printf 3 >../later/file", "23x"),
        // No directory that is watched hears of this.
        ("printf y >../far/hard", "23y"),
    ] {
        sandbox.sh(script).ok();
        mount.wait();
        assert_eq!(mount.read("a/version"), expected, "{script}");
    }
}

#[test]
fn an_unlocked_input_is_followed_beside_the_whole_source() {
    let sandbox = Sandbox::new();
    sandbox.write("../dep/one", "1");
    let head = format!(
        r#"inputs.dep = {{ url = "path:{}"; flake = false; }};"#,
        sandbox.path("dep").display()
    );
    let value = r#"text (maybe "${inputs.dep}/two" + " ${self}")"#;
    sandbox.write("flake.nix", flake_of(&head, &[("a", value)]));
    sandbox.sh(COMMIT_ALL).ok();
    let mount = sandbox.mount(&[]);
    for number in ["2", "3"] {
        let shown = after(
            &sandbox,
            &mount,
            &format!("printf {number} >../dep/two"),
            "a",
        );
        assert!(shown.starts_with(&format!("{number} ")), "{shown}");
    }
}

#[test]
fn a_flake_gains_its_first_cell_from_a_data_file() {
    let sandbox = Sandbox::new();
    let flake = flake_of("", &[("a", r#"text "1""#)]);
    let flake = flake.replace(
        "-linux = {",
        "-linux = if !pathExists ./deps then { } else {",
    );
    sandbox.write("flake.nix", flake);
    sandbox.sh(COMMIT_ALL).ok();
    let mount = sandbox.mount(&[]);
    assert_eq!(after(&sandbox, &mount, ": >deps; git add deps", "a"), "1");
}

#[test]
fn a_restart_needs_nix_only_after_a_change_and_then_no_network() {
    let sandbox = Sandbox::with_private_store();
    sandbox.write(
        "../dep/flake.nix",
        r#"{ outputs = _: { value = "dep"; }; }"#,
    );
    sandbox.sh(&format!("cd ../dep; {COMMIT_ALL}")).ok();
    let head = format!(
        r#"inputs.dep.url = "git+file://{}";"#,
        sandbox.path("dep").display()
    );
    let cells = [
        ("a", "text (inputs.dep.value + readFile ./a)"),
        ("broken", "text (readFile ./b)"),
    ];
    sandbox.write("flake.nix", flake_of(&head, &cells));
    sandbox
        .sh(&format!("printf 1 >a; nix flake lock; {COMMIT_ALL}"))
        .ok();
    let spy = Spy::new(&sandbox);
    let mount = sandbox.start_mount(&[]);
    mount.turnkey(&["wait"]).fails(1, "broken");
    let input = sandbox.sh("nix flake archive --json").json()["inputs"]["dep"]["path"].take();
    sandbox.sh("nix-collect-garbage").ok();
    assert!(sandbox.on_disk(input.as_str().unwrap()).exists());
    after(&sandbox, &mount, "printf 1 >b; git add b", "broken");
    drop(mount);

    sandbox
        .sh("nix-collect-garbage; mv ../dep ../out-of-reach")
        .ok();
    spy.take();
    let mount = sandbox.mount(&[]);
    assert_eq!((version(&mount, "a"), spy.take()), ("dep1".into(), (0, 0)));
    drop(mount);

    sandbox.write("a", "2");
    assert_eq!(version(&sandbox.mount(&[]), "a"), "dep2");
}
