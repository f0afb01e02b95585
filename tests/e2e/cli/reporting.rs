//! `status`, `wait`, `refresh`, `events`, `doctor`, and finding the mount that is meant.

use insta::assert_snapshot;
use rustix::process::Signal;
use serde_json::Value;

use super::{bare, one_cell};
use crate::harness::{Run, Sandbox, eventually, require};

#[test]
fn status_says_why_a_cell_is_updating_and_who_is_blocked() {
    let sandbox = one_cell();
    let mount = sandbox.mount(&["--policy", "STRICT", "--block-timeout", "60"]);
    let status = mount.status();
    assert_eq!(status["pid"], mount.daemon.pid());
    assert_eq!(status["repo"], sandbox.repo().to_str().unwrap());
    let store_path = sandbox.on_disk(status["cells"]["a"]["store_path"].as_str().unwrap());
    assert!(store_path.to_str().unwrap().ends_with("-a"), "{status}");

    let build = sandbox.hold_build("a");
    sandbox.set_version("a", "2");
    build.reached();
    let mut reader = mount.cat("external/a/version").start();
    mount.wait_for_blocked(1);
    assert_eq!(mount.status()["blocked"][0]["pid"], reader.pid());
    let text = sandbox.turnkey(&["status"]).ok();
    let text = regex::Regex::new(r"pid \d+|for \d+s")
        .unwrap()
        .replace_all(&text, "N");
    assert_snapshot!(text, @r"
    state   Building, generation 1
    view    $SANDBOX/view (N)
    repo    $SANDBOX/repo
    policy  strict, blocking for up to 60s

    a  Building  a-deps.toml changed

    blocked:
      cat (N) on a, N
    ");
    build.release();
    assert_eq!(reader.finish().ok(), "2");
}

#[test]
fn wait_tells_settled_from_error_from_timeout() {
    let sandbox = one_cell();
    let mount = sandbox.mount(&[]);
    let build = sandbox.hold_build("a");
    sandbox.set_cell("a", &[], "echo no such module; exit 1");
    build.reached();
    mount
        .turnkey(&["wait", "--timeout", "0.1"])
        .fails(124, "timed out after 0.1s");
    let mut waiter = sandbox.command("turnkey").arg("wait").start();
    eventually("progress", || waiter.stderr().contains("a: Building"));
    build.release();
    waiter.finish().fails(1, "no such module");
    assert!(mount.turnkey(&["status"]).ok().contains("no such module"));
    sandbox.set_version("a", "2");
    assert_eq!(
        mount.turnkey(&["wait", "--json"]).json()["state"],
        "Settled"
    );
    mount
        .turnkey(&["wait", "--timeout", "soon"])
        .fails(2, "number of seconds");
}

#[test]
fn wait_times_out_even_if_the_daemon_is_stopped() {
    let sandbox = bare();
    let mount = sandbox.mount(&[]);
    mount.daemon.signal(Signal::STOP);
    let waited = mount.turnkey(&["wait", "--timeout", "0"]);
    mount.daemon.signal(Signal::CONT);
    waited.fails(124, "timed out");
}

#[test]
fn progress_is_live_on_a_terminal_and_plain_elsewhere() {
    let sandbox = one_cell();
    let build = sandbox.hold_build("a");
    let mount = sandbox.start_mount(&[]);
    build.reached();
    let mut script = sandbox.command(require("script"));
    script.args(["-qefc", "stty cols 80 rows 24; turnkey wait", "/dev/null"]);
    let mut terminal = script.env("TERM", "xterm").start();
    eventually("a live line", || {
        let shown = terminal.stdout();
        shown.contains("a: Building") && shown.contains("\x1b[2K")
    });
    build.release();
    terminal.finish().ok();
    mount.wait_for_log("a: Settled\n");
    let log = mount.daemon.stderr();
    assert!(
        log.contains("a> building a\n") && !log.contains('\x1b'),
        "{log}"
    );
}

#[test]
fn refresh_evaluates_again_and_knows_the_cells() {
    let sandbox = one_cell();
    let mount = sandbox.mount(&[]);
    for arguments in [&["refresh"][..], &["refresh", "a"]] {
        let evaluation = sandbox.hold_evaluation();
        mount.turnkey(arguments).ok();
        evaluation.reached();
        evaluation.release();
        mount.wait();
    }
    mount
        .turnkey(&["refresh", "aa"])
        .fails(2, "did you mean `a`?");
}

#[test]
fn events_tell_an_update_in_order_and_end_with_the_mount() {
    let sandbox = one_cell();
    let mount = sandbox.mount(&[]);
    let mut events = sandbox
        .command("turnkey")
        .args(["events", "--json"])
        .start();
    let mut first = sandbox
        .command("sh")
        .args(["-c", "turnkey events | head -1"])
        .start();
    eventually("listeners", || {
        [&events, &first]
            .iter()
            .all(|p| p.stderr().contains("following"))
    });
    sandbox.set_version("a", "2");
    mount.wait();
    let first = first.finish();
    assert!(
        first.stdout.contains("Syncing") && !first.stderr.contains("panic"),
        "{first}"
    );
    drop(mount);
    let lines = events.finish().ok();
    let events: Vec<Value> = lines
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect();
    let of_cell = events.iter().filter(|event| event["cell"] == "a");
    let states: Vec<_> = of_cell
        .filter_map(|event| event["state"].as_str())
        .collect();
    assert_eq!(states, ["Syncing", "Building", "Transitioning", "Settled"]);
    assert!(events.iter().any(|event| event["line"] == "building a"));
    assert!(events.iter().any(|event| event["generation"] == 2));
}

#[test]
fn the_working_directory_decides_which_mount_is_meant() {
    let sandbox = bare();
    sandbox.write("src/flake.nix", "a nested flake");
    let found =
        |script: &str| sandbox.sh(&format!("{script} --json")).json()["mount_point"].clone();
    let first = sandbox.mount(&[]);
    assert_eq!(
        found("cd src; turnkey status"),
        first.point.to_str().unwrap()
    );
    assert_eq!(
        found("cd /; turnkey --repo $OLDPWD status"),
        first.point.to_str().unwrap()
    );

    // The repository is named through the first view, which may then go.
    let point = sandbox.path("second");
    let mut command = sandbox.command("turnkey");
    command.args([
        "mount",
        "../second",
        "--backend=links",
        "--repo",
        "../view/root",
    ]);
    let second = sandbox.start_mount_with(&mut command, &point);
    assert_eq!(second.status()["repo"], sandbox.repo().to_str().unwrap());
    sandbox
        .turnkey(&["status"])
        .fails(2, "choose one with --mount");
    assert_eq!(
        found("cd ../view/external; turnkey status"),
        first.point.to_str().unwrap()
    );
    assert_eq!(
        found("cd ../second/root/src; turnkey status"),
        point.to_str().unwrap()
    );
    assert_eq!(
        found("ln -s view ../link; turnkey status --mount ../link/"),
        first.point.to_str().unwrap()
    );
}

#[test]
fn doctor_names_what_is_wrong_and_the_remedy() {
    let sandbox = bare();
    assert_eq!(sandbox.turnkey(&["doctor", "--json"]).json()["ok"], true);
    sandbox.write("turnkey.toml", "layuot = 'plain'");
    let Some(report) = sandbox.turnkey_without("nix git", "doctor") else {
        return;
    };
    assert_eq!(report.code, 1);
    for remedy in ["install Nix", "install Git", "did you mean `layout`?"] {
        assert!(report.stdout.contains(remedy), "{report}");
    }
}

#[test]
fn completions_and_the_manual_need_no_environment() {
    let sandbox = Sandbox::new();
    let print = |arguments: &[&str]| {
        sandbox
            .command("turnkey")
            .env_clear()
            .args(arguments)
            .run()
            .ok()
    };
    for shell in ["bash", "zsh", "fish"] {
        assert!(print(&["completions", shell]).contains("block-timeout"));
    }
    sandbox.sh("turnkey completions bash | bash -n").ok();
    assert!(print(&["man"]).contains(r"\-\-block\-timeout"));
}

#[test]
fn a_closed_or_full_output_is_no_panic() {
    let sandbox = Sandbox::new();
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let status = sandbox
        .command("turnkey")
        .arg("man")
        .stdout(writer)
        .status();
    assert!(status.unwrap().success());
    sandbox
        .sh("turnkey man >/dev/full")
        .fails(1, "cannot write to standard output");
}
