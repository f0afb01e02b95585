//! Buck2, when `BUCK2` names it, with its daemon left running.

use rustix::process::Signal;

use super::example::Example;
use crate::harness::{Run, eventually};

const BUILD: &str = "buck2 build //:app --out -";
const STATUS: &str = "buck2 status | grep '\"pid\"'";

fn example() -> Option<Example> {
    Example::new("buck2", "$(find ../home/.buck -name buckd.pid)")
}

/// The example with Nix cells, and a target `//:both` that reads two files of one cell.
fn nix_example() -> Option<Example> {
    let example = example()?;
    example.use_nix();
    let both = "concatenate(name = 'both', srcs = ['greeting//:message', 'greeting//:second'])";
    let rules = example.sandbox.read("BUCK") + both;
    example.sandbox.write("BUCK", rules);
    example.commit();
    Some(example)
}

fn follows_the_cells(in_place: bool) {
    let Some(example) = nix_example() else { return };
    let sandbox = &example.sandbox;
    let mut mount = example.mount(in_place, &[]);
    assert_eq!(example.sh(BUILD).ok(), "one");
    assert_eq!(example.sh("git status --porcelain").ok(), "");
    let daemon = example.sh(STATUS).ok();
    example.set_message("two");
    mount.wait();
    assert_eq!(example.sh(BUILD).ok(), "two");
    mount.turnkey(&["rollback"]).ok();
    assert_eq!(example.sh(BUILD).ok(), "one");
    assert_eq!(example.sh(STATUS).ok(), daemon, "a switch restarted it");

    sandbox.flake(&["greeting", "other", "late"]);
    sandbox.sh("git add -A").ok();
    for word in ["three", "four"] {
        let links = "ln -s lib alib; ln -s lib lib64";
        sandbox.set_cell("late", &[("lib/f", word)], links);
        mount.wait();
        assert_eq!(example.sh("buck2 build late//:lib/f --out -").ok(), word);
    }

    for (signal, words) in [(Signal::TERM, ["a", "b"]), (Signal::KILL, ["c", "d"])] {
        mount.daemon.signal(signal);
        mount.daemon.finish();
        example.set_message(words[0]);
        if in_place {
            assert_ne!(example.sh(BUILD).code, 0, "it built with no mount");
        }
        mount = example.mount(in_place, &[]);
        for word in words {
            example.set_message(word);
            mount.wait();
            assert_eq!(example.sh(BUILD).ok(), word);
        }
    }
}

#[test]
fn in_place_buck2_follows_switches_new_cells_remounts_and_crashes() {
    follows_the_cells(true);
}

#[test]
fn in_a_view_buck2_follows_switches_new_cells_remounts_and_crashes() {
    follows_the_cells(false);
}

fn obeys_the_policy(example: &Example, in_place: bool) {
    let sandbox = &example.sandbox;
    let mount = example.mount(in_place, &["--policy", "strict"]);
    assert_eq!(example.sh(BUILD).ok(), "one");

    // The daemon has cached one of the two files.
    let hold = sandbox.hold_build("greeting");
    example.set_message("two");
    hold.reached();
    let mut build = example.shell("buck2 build //:both --out -").start();
    eventually("Buck2 to wait", || mount.status()["blocked"][0].is_object());
    hold.release();
    assert_eq!(build.finish().ok(), "twotwo");

    sandbox.set_cell("other", &[], "exit 1");
    mount.turnkey(&["wait"]).fails(1, "other");
    assert_eq!(example.sh(BUILD).ok(), "two");
    sandbox.set_cell("greeting", &[], "exit 1");
    mount.turnkey(&["wait"]).fails(1, "greeting");
    example
        .sh(BUILD)
        .fails(3, "does not let the cell `greeting`");

    sandbox.set_version("other", "1");
    example.set_message("two");
    mount.wait();
    drop(mount);
    let mount = example.mount(in_place, &["--policy", "ci"]);
    assert_eq!(example.sh(BUILD).ok(), "two");
    let hold = sandbox.hold_build("greeting");
    example.set_message("three");
    hold.reached();
    mount.wait_for_state("greeting", "Building");
    example
        .sh(BUILD)
        .fails(3, "does not let the cell `greeting`");
    hold.release();
    mount.wait();
    assert_eq!(example.sh(BUILD).ok(), "three");
}

#[test]
fn in_place_a_warm_daemon_obeys_the_policy() {
    if let Some(example) = nix_example() {
        obeys_the_policy(&example, true);
    }
}

#[test]
fn beside_the_users_local_settings_a_warm_daemon_obeys_the_policy() {
    if let Some(example) = nix_example() {
        example
            .sandbox
            .write(".buckconfig.local", "[my]\nkey = 1\n");
        obeys_the_policy(&example, true);
    }
}

#[test]
fn in_a_view_a_warm_daemon_obeys_the_policy() {
    if let Some(example) = nix_example() {
        obeys_the_policy(&example, false);
    }
}

#[test]
fn exec_works_again_and_again_however_it_mounts() {
    let Some(example) = example() else { return };
    let in_both_names = "touch .buckconfig.local; mkdir .buckconfig.d";
    for (setup, options) in [
        ("", ""),
        ("", "--backend links"),
        (in_both_names, ""),
        ("sed -i /in_place/d turnkey.toml", ""),
    ] {
        example.sh(setup).ok();
        for word in ["one", "two"] {
            example.sandbox.write("third-party/greeting/message", word);
            let built = example.sh(&format!("turnkey exec {options} -- {BUILD}"));
            assert_eq!(built.ok(), word, "after {setup:?}, with {options:?}");
        }
    }
}

#[test]
fn a_project_from_buck2_init_needs_no_edit() {
    let Some(example) = example() else { return };
    let setup = r#"
        rm .buckconfig BUCK defs.bzl
        buck2 init >&2
        echo 'genrule(name = "app", out = "o", cmd = "cd $(location greeting//:all_files); find -L . -type f | sort >$OLDPWD/$OUT")' >>BUCK
        cd third-party/greeting
        mkdir .config; touch .config/.a .hidden 'with space' Some::Module"#;
    example.sh(setup).ok();
    example.commit();
    let targets = "root//:app\nroot//:hello_world\n";
    for in_place in [true, false] {
        let _mount = example.mount(in_place, &[]);
        assert_eq!(example.sh("buck2 targets //...").ok(), targets);
        let files = "./.config/.a\n./.hidden\n./Some::Module\n./message\n./with space\n";
        assert_eq!(example.sh(BUILD).ok(), files);
        let message = example.sh("buck2 build greeting//:message --out -");
        assert_eq!(message.ok(), "hello\n");
        assert_eq!(example.sh("git status --porcelain").ok(), "");
    }
}

#[test]
fn in_place_paths_and_modifiers_are_as_they_are_without_turnkey() {
    let Some(example) = example() else { return };
    example
        .sh("rm .buckconfig BUCK defs.bzl; buck2 init >&2")
        .ok();
    let script = "buck2 root --kind project
        buck2 build //:hello_world --show-full-output
        buck2 cquery //:hello_world --modifier prelude//os/constraints:macos";
    let without = example.sh(script).ok();
    let _mount = example.mount(true, &[]);
    assert_eq!(example.sh(script).ok(), without);
}

#[test]
fn build_file_gives_a_cell_its_rules() {
    let Some(example) = example() else { return };
    let sandbox = &example.sandbox;
    let config = sandbox.read("turnkey.toml") + "build_file = 'greeting.BUCK'\n";
    sandbox.write("turnkey.toml", config);
    let set_sources = |sources: &str| {
        let load = "load('@root//:defs.bzl', 'concatenate')";
        let rules = format!("{load}\nconcatenate(name = 'text', srcs = {sources})");
        sandbox.write("greeting.BUCK", rules);
    };
    let build = || example.sh("buck2 build greeting//:text --out -").ok();
    set_sources("['message']");
    let mount = example.mount(true, &[]);
    assert_eq!(build(), "hello\n");
    set_sources("['message', 'message']");
    mount.wait();
    assert_eq!(build(), "hello\nhello\n");
}

#[test]
fn a_switch_during_a_build_leaves_no_wrong_output_for_a_rollback() {
    let Some(example) = nix_example() else { return };
    let sandbox = &example.sandbox;
    let hold = sandbox.hold_build("action");
    let pause = format!(
        "if [ -p {0} ]; then {{ echo >{0}.reached; cat; }} <{0}; fi; cat ",
        sandbox.path("holds/action").display()
    );
    sandbox.write("defs.bzl", sandbox.read("defs.bzl").replace("cat ", &pause));
    let mount = example.mount(true, &[]);
    mount.wait();
    let mut build = example.shell(BUILD).start();
    hold.reached();
    example.set_message("two");
    mount.wait();
    hold.release();
    build.finish().ok();
    mount.turnkey(&["rollback"]).ok();
    assert_eq!(example.sh(BUILD).ok(), "one");
}
