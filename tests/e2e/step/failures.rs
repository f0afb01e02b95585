//! Bad graphs, failing commands, signals, crashes and damaged records.

use std::path::Path;

use rustix::process::Signal;

use super::{Pause, assert_tidy, repo, run, step};
use crate::harness::{Run, Sandbox, eventually};

#[test]
fn a_bad_graph_is_refused_before_anything_runs() {
    let sandbox = repo(&[]);
    let b = |inputs, outputs| step("b", "true", inputs, outputs);
    for (table, message) in [
        (b("x", "y"), "the steps form a cycle: a -> b -> a"),
        (b("", "x"), "steps `a` and `b` both have the output x"),
        (b("", "../x"), "\"../x\" is outside the repository"),
        (
            b("/etc/passwd", ""),
            "\"/etc/passwd\" is outside the repository",
        ),
        (
            b("", "") + "env = { 'A=B' = '' }",
            "\"A=B\" cannot be in `env`",
        ),
        (
            b("", "") + "symlink_level = { z = 0 }",
            "z, which is no input or output",
        ),
    ] {
        sandbox.write("turnkey.toml", step("a", ": >x", "y", "x") + &table);
        sandbox.turnkey(&["run"]).fails(2, message);
    }
    assert_tidy(&sandbox, "turnkey.toml");
}

#[test]
fn a_failing_command_publishes_nothing_and_stops_only_what_needs_it() {
    let sandbox = repo(&[
        step(
            "bad",
            "echo half >mid; printf 'no luck' >&2; exit 3",
            "",
            "mid",
        ),
        step("later", "cp mid out", "mid", "out"),
    ]);
    sandbox.write("mid", "old");
    insta::assert_snapshot!(sandbox.turnkey(&["run"]), @r"
    bad    failed
    later  not run
    --- stderr
    [bad] running, because it has no record of a successful run
    [bad] no luck
    error: step `bad`: its command failed (exit status: 3)
      | no luck
    hint: fix the command or its inputs; its outputs were left as they were
    error: step `later`: it needs step `bad`, which failed
    --- exit status 1
    ");
    assert_eq!(sandbox.read("mid"), "old");
    let tables = [
        "[steps.bad]\nrun = ['no-such-tool']\n".into(),
        step("good", ": >good", "", "good"),
    ];
    sandbox.write("turnkey.toml", tables.concat());
    sandbox
        .turnkey(&["run"])
        .fails(1, "put the program on PATH");
    sandbox.write(
        "turnkey.toml",
        step("bad", "echo >mid; kill -9 $$", "", "mid"),
    );
    sandbox.turnkey(&["run"]).fails(1, "SIGKILL");
    assert_tidy(&sandbox, "good mid turnkey.toml");
}

fn wait_for_death(process: &Path) {
    let stat = || std::fs::read_to_string(process.join("stat"));
    eventually("a step's child to die", || {
        !stat().is_ok_and(|stat| !stat.contains(") Z "))
    });
}

/// A step that waits with its output half written.
fn half_way(sandbox: &Sandbox) -> Pause {
    let pause = Pause::new(sandbox);
    let command = format!("(echo half; {}; echo whole) >out", pause.code());
    sandbox.write("turnkey.toml", step("a", &command, "", "out"));
    sandbox.write("out", "old");
    pause
}

#[test]
fn an_interrupted_run_leaves_no_output_no_mount_and_no_child() {
    let sandbox = repo(&[]);
    let pause = half_way(&sandbox);
    for signal in [Signal::INT, Signal::TERM] {
        let mut running = sandbox.command("turnkey").arg("run").start();
        let child = pause.reached();
        running.signal(signal);
        running
            .finish()
            .fails(1, "step `a`: the run was interrupted");
        wait_for_death(&child);
        assert_eq!(sandbox.read("out"), "old");
        assert_tidy(&sandbox, "out turnkey.toml");
    }
}

#[test]
fn a_killed_run_takes_its_children_along_and_the_next_clears_up() {
    let sandbox = repo(&[]);
    let pause = half_way(&sandbox);
    let mut running = sandbox.command("turnkey").arg("run").start();
    let child = pause.reached();
    running.signal(Signal::KILL);
    running.finish();
    wait_for_death(&child);
    assert_eq!(
        (sandbox.read("out"), sandbox.mount_points().len()),
        ("old".into(), 1)
    );
    pause.release();
    run(&sandbox, &[]);
    assert_eq!(sandbox.read("out"), "half\nwhole\n");
    assert_tidy(&sandbox, "out turnkey.toml");
}

#[test]
fn a_background_process_does_not_outlive_its_step() {
    let sandbox = repo(&[step("a", "sleep 600 & echo $! >out", "", "out")]);
    run(&sandbox, &[]);
    wait_for_death(&Path::new("/proc").join(sandbox.read("out").trim()));
    assert_tidy(&sandbox, "out turnkey.toml");
}

#[test]
fn kills_at_random_moments_leave_only_whole_outputs() {
    let command = "for n in 1 2 3; do cat in in >gen/$n; done; cat in in >out";
    let sandbox = repo(&[step("a", command, "in", "gen/ out")]);
    sandbox.write("in", "0");
    let start = std::time::Instant::now();
    run(&sandbox, &[]);
    let (whole_run, mut random) = (start.elapsed(), fastrand::Rng::with_seed(7));
    for round in 1..=20 {
        sandbox.write("in", round.to_string());
        let mut running = sandbox.command("turnkey").arg("run").start();
        std::thread::sleep(whole_run.mul_f64(random.f64()));
        running.signal(Signal::KILL);
        assert!(matches!(running.finish().code, 0 | 137));
        let [out, one, two, three] =
            ["out", "gen/1", "gen/2", "gen/3"].map(|path| sandbox.read(path));
        let is_whole = |text: &String| (0..=round).any(|n| *text == format!("{n}{n}"));
        assert!(is_whole(&out) && is_whole(&one) && one == two && one == three);
    }
    run(&sandbox, &[]);
    assert_eq!(sandbox.read("out") + &sandbox.read("gen/3"), "20202020");
    assert_tidy(&sandbox, "gen in out turnkey.toml");
}

#[test]
fn a_damaged_record_means_a_rerun_and_a_newer_one_is_left_alone() {
    let sandbox = repo(&[step("a", ": >out", "", "out")]);
    run(&sandbox, &[]);
    let record = sandbox.sh("find ~ -name '*.json'").ok();
    sandbox.write(record.trim(), "{\"version\":1,");
    assert_eq!(
        run(&sandbox, &[]),
        "a: it has no record of a successful run"
    );
    sandbox.write(record.trim(), "{\"version\":2}");
    sandbox.turnkey(&["run"]).fails(1, "format version 2");
    assert_eq!(sandbox.read(record.trim()), "{\"version\":2}");
}
