//! How a step writes its outputs, and how they reach the repository.

use std::os::unix::fs::MetadataExt;

use super::{Pause, assert_tidy, repo, run, step};
use crate::harness::{Run, skip_optional};

const FILL: &str = "rm -rf gen; mkdir -p gen/sub; cp src/* gen/sub; ln -s sub gen/link";

#[test]
fn tools_may_write_temporary_files_beside_their_outputs() {
    let script = r#"set -e
        t=$(mktemp out/XXXXXX); cat in >"$t"; mv "$t" out/a
        sed -i s/1/2/ out/a; echo 3 >>out/a; chmod 444 out/a
        mkdir work; ln out/a work/b; exec 3<work/b 4>gone; mv work/b b; rm -r work gone
        echo 4 >&4; cat <&3 >"$TMPDIR/c"; cp "$TMPDIR/c" c; truncate -s 2 c
        printf '#!/bin/sh\ncat b' >tool; chmod +x tool; ./tool >>c; rm tool"#;
    let sandbox = repo(&[step("a", script, "in", "out/a b c")]);
    sandbox.write("in", "1\n");
    run(&sandbox, &[]);
    assert_eq!(
        sandbox.sh("echo $(cat out/a b c) $(stat -c %a out/*)").ok(),
        "2 3 2 3 2 2 3 444\n"
    );
    assert_eq!(run(&sandbox, &[]), "");
    assert_tidy(&sandbox, "b c in out turnkey.toml");
}

#[test]
fn an_output_directory_is_replaced_whole_and_its_unchanged_files_keep_their_time() {
    let sandbox = repo(&[
        step("a", FILL, "src", "gen/"),
        step("b", "cat gen/link/* >out", "gen", "out"),
    ]);
    sandbox
        .sh("mkdir src; echo 1 >src/kept; echo 2 >src/dropped")
        .ok();
    run(&sandbox, &[]);
    let time = || sandbox.sh("stat -c %y gen/sub/kept").ok();
    let before = time();
    sandbox.sh("rm src/dropped").ok();
    assert!(run(&sandbox, &[]).ends_with("b: the input gen/sub/dropped was removed"));
    assert_eq!((sandbox.read("out"), time()), ("1\n".into(), before));
    sandbox.write("gen/extra", "");
    assert_eq!(run(&sandbox, &[]), "a: the output gen/extra appeared");
    assert_tidy(&sandbox, "gen out src turnkey.toml");
}

#[test]
fn outputs_cross_from_another_filesystem() {
    let sandbox = repo(&[step(
        "a",
        &format!("{FILL}; echo 2 >out"),
        "src",
        "gen/ out",
    )]);
    let device = |path: &std::path::Path| path.metadata().unwrap().dev();
    let data = tempfile::tempdir_in("/dev/shm").ok();
    let Some(data) = data.filter(|data| device(data.path()) != device(&sandbox.repo())) else {
        return skip_optional("/dev/shm is not a filesystem of its own");
    };
    for content in ["0\n", "1\n"] {
        sandbox.write("src/x", content);
        sandbox
            .command("turnkey")
            .arg("run")
            .env("XDG_DATA_HOME", data.path())
            .run()
            .ok();
        assert_eq!(
            sandbox.read("gen/link/x") + &sandbox.read("out"),
            format!("{content}2\n")
        );
    }
    assert_tidy(&sandbox, "gen out src turnkey.toml");
}

#[test]
fn a_missing_or_misplaced_output_fails_the_step() {
    let sandbox = repo(&[]);
    sandbox
        .sh("echo old >out; mkdir mine; echo work >mine/x; ln -s ../home away")
        .ok();
    for (command, output, message) in [
        ("true", "out", "its output out is missing"),
        ("true", "gen/", "its output gen is missing"),
        ("mkfifo mine/pipe; : >out", "out", "mine/pipe"),
        ("mkdir out", "out", "its output out is a directory"),
        (
            "rmdir gen; : >gen",
            "gen/",
            "its output gen is not a directory",
        ),
        (
            ": >mine",
            "mine",
            "the output mine is a directory in the repository",
        ),
        (
            ": >away/x",
            "away/x",
            "a symbolic link, which may lead outside the repository",
        ),
    ] {
        sandbox.write("turnkey.toml", step("a", command, "", output));
        sandbox.turnkey(&["run"]).fails(1, message);
    }
    assert_eq!(sandbox.read("out") + &sandbox.read("mine/x"), "old\nwork\n");
    assert_tidy(&sandbox, "away mine out turnkey.toml");
}

#[test]
fn an_output_that_holds_turnkeys_own_files_is_refused() {
    let sandbox = repo(&[step("a", ": >gen/x", "", "gen/")]);
    let mut command = sandbox.command("turnkey");
    command.env("XDG_DATA_HOME", sandbox.repo().join("gen/data"));
    let output = command.arg("run").run();
    output.fails(1, "the output gen holds a turnkey mount or turnkey's data");
}

#[test]
fn a_second_runner_waits_and_then_has_nothing_to_do() {
    let sandbox = repo(&[]);
    let pause = Pause::new(&sandbox);
    sandbox.write(
        "turnkey.toml",
        step("a", &format!("echo 1 >out; {}", pause.code()), "", "out"),
    );
    let mut first = sandbox.command("turnkey").arg("run").start();
    pause.reached();
    assert!(!sandbox.repo().join("out").exists());
    let mut second = sandbox.command("turnkey").arg("run").start();
    crate::harness::eventually("the second to wait", || {
        second.stderr().contains("waiting for another run")
    });
    pause.release();
    first.finish().ok();
    assert_eq!(second.finish().ok(), "a  up to date\n");
}

#[test]
fn the_repository_and_the_data_directory_may_have_any_name_and_hold_each_other() {
    let sandbox = repo(&[]);
    let root = sandbox.path("a b\n'\"#?${x}");
    sandbox.write(
        root.join("turnkey.toml"),
        step("'a/b c'", "find . -type f >out", ".", "out"),
    );
    for expected in ["ran", "up to date"] {
        let mut command = sandbox.command("turnkey");
        command
            .arg("run")
            .current_dir(&root)
            .env("XDG_DATA_HOME", &root);
        assert!(command.run().ok().contains(expected));
    }
    assert_eq!(sandbox.read(root.join("out")), "./out\n./turnkey.toml\n");
}
