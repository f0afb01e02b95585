//! Bazel 8 or 9, when `BAZEL` names it. `scripts/test-bazel` runs these with no network.
//!
//! A server takes several seconds to start, so each test does much with one.

use std::{env, fs};

use super::example::Example;
use crate::harness::{Mount, Run, Sandbox, eventually};

const BUILD: &str = "bazel build //:app && cat bazel-bin/app.txt";

fn example() -> Option<Example> {
    let example = Example::new("bazel", "../bazel/*/server/server.pid.txt")?;
    let offline = env::var_os("TURNKEY_TEST_BAZELRC").map(|file| fs::read_to_string(file).unwrap());
    let options = format!(
        "{}startup --output_user_root={} --max_idle_secs=120\n",
        offline.unwrap_or_default(),
        example.sandbox.path("bazel").display()
    );
    example.sandbox.write("../home/.bazelrc", options);
    Some(example)
}

#[track_caller]
fn builds(example: &Example, script: &str, word: &str, works: bool) {
    let output = example.sh(script);
    let worked = output.stderr.contains("copying");
    let seen = (output.code, output.stdout.trim(), worked);
    assert_eq!(seen, (0, word, works), "{output}");
}

#[test]
fn in_place_bazel_follows_switches_and_obeys_the_policy() {
    let Some(example) = example() else { return };
    let sandbox = &example.sandbox;
    example.use_nix();
    sandbox.set_cell("other", &[("BUILD", "fail('//... came here')")], "");
    example.commit();
    let mount = example.mount(true, &["--policy", "strict"]);
    builds(&example, BUILD, "one", true);
    assert_eq!(example.sh("bazel query //...").ok(), "//:app\n");
    assert_eq!(example.sh("git status --porcelain").ok(), "");

    sandbox.set_cell("greeting", &[("message", "one"), ("unused", "")], "");
    mount.wait();
    builds(&example, BUILD, "one", false);

    let hold = sandbox.hold_build("greeting");
    example.set_message("two");
    hold.reached();
    let mut build = example.shell(BUILD).start();
    eventually("Bazel to wait", || mount.status()["blocked"][0].is_object());
    hold.release();
    assert_eq!(build.finish().ok(), "two");
    mount.turnkey(&["rollback"]).ok();
    builds(&example, BUILD, "one", true);

    sandbox.set_cell("greeting", &[], "exit 1");
    mount.turnkey(&["wait"]).fails(1, "greeting");
    example.sh(BUILD).fails(1, "Input/output error");
    example.set_message("one");
    mount.wait();

    a_switch_during_a_build_poisons_no_cache(&example, &mount);

    mount.turnkey(&["edit", "greeting"]).ok();
    sandbox
        .sh("cd .turnkey/cells/greeting; echo edited >message; echo >new")
        .ok();
    builds(&example, BUILD, "edited", true);
    example.sh("bazel build @greeting//:new").ok();
    mount.turnkey(&["reset", "greeting"]).ok();
    builds(&example, BUILD, "one", true);
}

fn a_switch_during_a_build_poisons_no_cache(example: &Example, mount: &Mount<'_>) {
    let hold = example.sandbox.hold_build("action");
    let fifo = example.sandbox.path("holds/action");
    let rule = format!(
        "genrule(name = 'slow', srcs = ['@greeting//:message'], outs = ['out'], tags = ['no-sandbox'],
            cmd = 'if [ -p {0} ]; then {{ echo >{0}.reached; cat; }} <{0}; fi; cp $< $@')",
        fifo.display()
    );
    example.sandbox.write("slow/BUILD", rule);
    let script = "bazel build --disk_cache=../cache //slow && cat bazel-bin/slow/out";
    let mut build = example.shell(script).start();
    hold.reached();
    example.set_message("new");
    mount.wait();
    hold.release();
    assert_eq!(build.finish().ok(), "one");
    example.set_message("one");
    mount.wait();
    assert_eq!(example.sh(&format!("bazel clean; {script}")).ok(), "one");
}

/// `lib` depends on the cell `inner`, which the root module does not name. The rules of `inner`
/// come from `build_file`, and need a dependency of its own and one of the root module's.
fn add_cells_with_dependencies(sandbox: &Sandbox) {
    let append = |path: &str, text: &str| sandbox.write(path, sandbox.read(path) + text);
    append(
        "turnkey.toml",
        "[cells.lib]\npath = 'third-party/lib'\n\
         [cells.inner]\npath = 'third-party/inner'\nbuild_file = 'inner.BUILD'\n",
    );
    append(
        "MODULE.bazel",
        "bazel_dep(name = 'rules')\nlocal_path_override(module_name = 'rules', path = 'rules')\n",
    );
    for (path, text) in [
        ("rules/MODULE.bazel", "module(name = 'rules')"),
        ("rules/BUILD", ""),
        ("rules/defs.bzl", "TOUCH = 'touch $@'"),
        (
            "third-party/lib/MODULE.bazel",
            "module(name = 'my-lib')\nbazel_dep(name = 'my-inner', version = '1', repo_name = 'i')",
        ),
        (
            "third-party/lib/BUILD",
            "genrule(name = 'g', outs = ['out'], cmd = 'touch $@',
                srcs = ['@my-lib//:BUILD', '@greeting//:all_files', '@i//:g'])",
        ),
        (
            "third-party/inner/MODULE.bazel",
            "module(name = 'my-inner')\n\
             bazel_dep(name = 'platforms', version = '0.0.7', repo_name = 'p')",
        ),
        (
            "inner.BUILD",
            "load('@rules//:defs.bzl', 'TOUCH')\n\
             genrule(name = 'g', outs = ['out'], cmd = select({'@p//os:linux': TOUCH}),
                visibility = ['//visibility:public'])",
        ),
    ] {
        sandbox.write(path, text);
    }
}

#[test]
fn commands_share_a_server_and_cells_see_modules_and_odd_names() {
    let Some(example) = example() else { return };
    let setup = r#"
        sed -i 's|.turnkey/cells/.bazel|../turnkey|; s|"greeting")|"greeting", "lib")|' MODULE.bazel
        sed -i '/in_place/d' turnkey.toml
        cd third-party/greeting
        mkdir BUILD @types include
        touch BUILD/x @types/a 'with space' 'é"%s' WORKSPACE.md .hidden 'Some::Module' 'a\b' include/h
        ln -s . include/loop
        ln -s ../message include/link"#;
    example.sh(setup).ok();
    add_cells_with_dependencies(&example.sandbox);

    let exec = |script: &str| example.sh(&format!("turnkey exec -- sh -c '{script}'"));
    assert_eq!(exec(BUILD).ok(), "hello\n");
    let second = exec("bazel build @lib//:g");
    assert!(!second.stderr.contains("Starting local Bazel"), "{second}");
    second.ok();
    let listed = exec(r#"bazel query "labels(srcs, @greeting//:all_files)""#);
    insta::assert_snapshot!(listed.ok().replace("@greeting//:", ""), @r#"
    .hidden
    @types/a
    BUILD/x
    WORKSPACE.md
    include/h
    include/link
    message
    with space
    é"%s
    "#);

    exec("bazel shutdown").ok();
    eventually("the mount to end", || {
        example.sandbox.mount_points().is_empty()
    });
}

#[test]
fn the_manuals_command_works_without_fuse() {
    let Some(example) = example() else { return };
    let manual = include_str!("../../../docs/build-tools.md");
    let command = manual
        .lines()
        .find(|line| line.contains("--override_module"));
    let script = format!("{}; cat bazel-bin/app.txt", command.unwrap());
    let mount = example.mount(false, &["--backend", "links"]);
    builds(&example, &script, "hello", true);
    example
        .sandbox
        .write("third-party/greeting/message", "howdy\n");
    mount.wait();
    builds(&example, &script, "howdy", true);
}
