//! A step runs again when what it observed has changed, and not otherwise.

use super::{Pause, repo, run, step};
use crate::harness::{Run, require};

#[test]
fn only_a_real_change_reruns_a_step_and_an_unchanged_output_stops_there() {
    let sandbox = repo(&[
        step("first", "head -n 1 in >mid", "in", "mid"),
        step("second", "tr a-z A-Z <mid >out", "mid", "out"),
    ]);
    sandbox.write("in", "a\n");
    insta::assert_snapshot!(sandbox.turnkey(&["run"]), @r"
    first   ran  it has no record of a successful run
    second  ran  it has no record of a successful run
    --- stderr
    [first] running, because it has no record of a successful run
    [second] running, because it has no record of a successful run
    ");
    assert_eq!(sandbox.read("out"), "A\n");
    let time = || sandbox.sh("stat -c '%i %y' mid").ok();
    let before = time();
    for (change, expected) in [
        ("true", ""),
        ("echo b >>in", "first: the input in changed"),
        ("chmod +x in", "first: the input in changed"),
        ("echo >unrelated", ""),
        ("rm out", "second: the output out was removed"),
        ("echo B >out", "second: the output out changed"),
        (
            "sed -i 's/n 1/n1/' turnkey.toml",
            "first: its definition changed in `run`",
        ),
        ("echo '# a remark' >>turnkey.toml", ""),
    ] {
        sandbox.sh(change).ok();
        assert_eq!(run(&sandbox, &[]), expected, "after {change}");
    }
    assert_eq!(time(), before);
    sandbox.sh("touch in mid out").ok();
    assert_eq!(run(&sandbox, &[]), "");
    // The size and the mtime stay.
    sandbox
        .sh("cp -p in was; printf z 1<>in; touch -r was in")
        .ok();
    assert_eq!(
        run(&sandbox, &[]),
        "first: the input in changed\nsecond: the input mid changed"
    );
    assert_eq!(sandbox.read("out"), "Z\n");
}

#[test]
fn directories_and_globs_follow_their_members() {
    let sandbox = repo(&[step(
        "a",
        ": >out",
        "data !data/cache src/**/*.c go.sum",
        "out",
    )]);
    sandbox.sh("mkdir -p data/cache src/deep").ok();
    run(&sandbox, &[]);
    for (change, expected) in [
        ("echo >data/x", "a: the input data/x appeared"),
        ("echo >data/cache/x; echo >src/deep/x.h; mkdir src/new", ""),
        ("echo >src/deep/x.c", "a: the input src/deep/x.c appeared"),
        ("rm -r src/deep", "a: the input src/deep/x.c was removed"),
        ("echo >go.sum", "a: the input go.sum appeared"),
        (
            "echo >\"data/$(printf 'a\\377 \\n#')\"",
            "a: the input data/a\u{fffd} \n# appeared",
        ),
        ("true", ""),
    ] {
        sandbox.sh(change).ok();
        assert_eq!(run(&sandbox, &[]), expected, "after {change}");
    }
}

#[test]
fn probes_by_child_processes_are_free_and_tracked() {
    let sandbox = repo(&[step(
        "a",
        "sh -c '(ls flag; readlink link)' >out 2>&1 || :",
        "",
        "out",
    )]);
    sandbox.sh("ln -s one link").ok();
    run(&sandbox, &[]);
    for (change, expected) in [
        ("echo >flag", "a: flag, which it found absent, appeared"),
        ("echo more >flag", ""),
        ("rm flag", "a: flag, which it probed, was removed"),
        ("ln -sfn two link", "a: link, which it probed, changed"),
    ] {
        sandbox.sh(change).ok();
        assert_eq!(run(&sandbox, &[]), expected, "after {change}");
    }
}

#[test]
fn a_header_that_appears_earlier_on_the_include_path_reruns_the_compiler() {
    require("cc");
    let compile = "cc -Iearly -Ilate main.c -o out/main";
    let sandbox =
        repo(&[step("cc", compile, "main.c", "out/main") + "allow_undeclared_reads = true"]);
    sandbox.write(
        "main.c",
        "#include <answer.h>\nint main(void) { return ANSWER; }\n",
    );
    sandbox.write("late/answer.h", "#define ANSWER 1\n");
    sandbox.write("early/other.h", "");
    let answer = || sandbox.sh("out/main").code;
    run(&sandbox, &[]);
    assert_eq!(answer(), 1);
    sandbox.write("early/unused.h", "");
    assert_eq!(run(&sandbox, &[]), "");
    sandbox.write("early/answer.h", "#define ANSWER 2\n");
    assert_eq!(
        run(&sandbox, &[]),
        "cc: early/answer.h, which it found absent, appeared"
    );
    assert_eq!(answer(), 2);
    sandbox.write("late/answer.h", "#define ANSWER 3\n");
    assert_eq!(run(&sandbox, &[]), "");
    sandbox.write("early/answer.h", "#define ANSWER 4\n");
    assert_eq!(
        run(&sandbox, &[]),
        "cc: the undeclared input early/answer.h changed"
    );
    assert_eq!(answer(), 4);
}

#[test]
fn the_environment_is_short_and_all_in_the_fingerprint() {
    let table = "[steps.a]\nrun = ['awk', 'BEGIN { for (k in ENVIRON) print k >\"out\" }']\n";
    let sandbox = repo(&[format!("{table}outputs = ['out']\nenv = {{ OWN = '1' }}")]);
    let run_with = |name, value| {
        sandbox
            .command("turnkey")
            .arg("run")
            .env(name, value)
            .run()
            .ok()
    };
    run_with("SECRET", "1");
    let names = sandbox
        .sh("echo $(grep -v '^AWK\\|^SHLVL\\|^_' out | sort)")
        .ok();
    assert_eq!(names, "HOME OWN PATH PWD TMPDIR TURNKEY_CELLS\n");
    assert_eq!(run_with("SECRET", "2"), "a  up to date\n");
    assert_eq!(
        run_with("LANG", "C"),
        "a  ran  the environment variable LANG changed\n"
    );
}

#[test]
fn an_input_that_changes_during_the_run_and_back_is_not_trusted() {
    let sandbox = repo(&[]);
    let pause = Pause::new(&sandbox);
    let command = format!("{0}; cat in >out; {0}", pause.code());
    sandbox.write("turnkey.toml", step("a", &command, "in", "out"));
    sandbox.write("in", "old");
    let mut running = sandbox.command("turnkey").arg("run").start();
    for content in ["new", "old"] {
        pause.reached();
        sandbox.write("in", content);
        pause.release();
    }
    running.finish().ok();
    assert_eq!(sandbox.read("out"), "new");
    pause.release();
    pause.release();
    assert_eq!(run(&sandbox, &[]), "a: the input in changed");
    assert_eq!(sandbox.read("out"), "old");
}

#[test]
fn independent_steps_run_at_once_and_naming_one_runs_only_what_it_needs() {
    let sandbox = repo(&[
        step("left", "echo l >~/meeting; : >l", "", "l"),
        step("right", "cat ~/meeting >r", "", "r"),
        step("both", "cat l r >out", "l r", "out"),
        step("other", "exit 1", "", ""),
    ]);
    sandbox.sh("mkfifo ~/meeting").ok();
    assert_eq!(run(&sandbox, &["both"]).lines().count(), 3);
    assert_eq!(sandbox.read("out"), "l\n");
    sandbox
        .turnkey(&["run", "bith"])
        .fails(2, "did you mean `both`?");
}

#[test]
fn why_names_the_path_before_and_after_a_run() {
    let sandbox = repo(&[
        step("a", "cp in mid", "in", "mid"),
        step("b", "cp mid out", "mid", "out"),
    ]);
    sandbox.write("in", "1");
    run(&sandbox, &[]);
    sandbox.write("in", "2");
    insta::assert_snapshot!(sandbox.sh("turnkey why a; turnkey why b; turnkey why --json a; cat out"), @r#"
    a: it would run, because the input in changed
    b: it is up to date; it last ran because it has no record of a successful run
    it needs step `a`, which would run first, because the input in changed
    {"steps":{"a":{"ran":false,"reason":"it would run, because the input in changed","would_run":true}}}
    1
    "#);
    run(&sandbox, &[]);
    let after = sandbox.turnkey(&["why", "b"]).ok();
    assert_eq!(
        after,
        "b: it is up to date; it last ran because the input mid changed\n"
    );
}
