//! Trouble around the repository: each gives a clear error, and ends when its cause does.

use rustix::process::{Pid, Signal, kill_process};

use super::{generation, history_directory, processes, repository, version};
use crate::harness::{Run, Sandbox, eventually};

#[test]
fn collecting_nix_garbage_during_and_after_a_build_takes_nothing_that_is_kept() {
    let sandbox = Sandbox::with_private_store();
    sandbox.flake(&["a", "b"]);
    let mount = sandbox.mount(&[]);
    let collect = || sandbox.sh("nix-collect-garbage; turnkey gc").ok();
    let (evaluation, build) = (sandbox.hold_evaluation(), sandbox.hold_build("a"));
    sandbox.set_version("a", "2");
    sandbox.set_version("b", "2");
    evaluation.reached();
    collect();
    evaluation.release();
    build.reached();
    collect();
    build.release();
    mount.wait();
    collect();
    assert_eq!([version(&mount, "a"), version(&mount, "b")], ["2", "2"]);
    mount.turnkey(&["rollback", "1"]).ok();
    assert_eq!([version(&mount, "a"), version(&mount, "b")], ["1", "1"]);
}

#[test]
fn a_nix_that_hangs_is_stopped() {
    let sandbox = repository(&["a"]);
    let mount = sandbox.mount(&[]);
    sandbox.sh("mv ../bin/nix ../working-nix").ok();
    sandbox.script("../bin/nix", "exec sleep 1000");
    sandbox.write("turnkey.toml", "nix_timeout = 0.3");
    mount
        .turnkey(&["wait"])
        .fails(1, "no sign of life for 300ms");
    eventually("Nix to end", || processes(&sandbox).len() == 1);
    sandbox.sh("mv ../working-nix ../bin/nix").ok();
    sandbox.write("turnkey.toml", "");
    mount.wait();
}

#[test]
fn a_nix_that_is_killed_is_tried_again_by_refresh() {
    let sandbox = repository(&["a"]);
    let mount = sandbox.mount(&[]);
    let build = sandbox.hold_build("a");
    sandbox.set_version("a", "2");
    build.reached();
    let mut nix = processes(&sandbox)
        .into_iter()
        .filter(|(_, command)| command.contains("--realise"));
    kill_process(Pid::from_raw(nix.next().unwrap().0).unwrap(), Signal::KILL).unwrap();
    mount.turnkey(&["wait"]).fails(1, "killed by signal 9");
    build.release();
    mount.turnkey(&["refresh", "a"]).ok();
    mount.wait();
    assert_eq!(version(&mount, "a"), "2");
}

#[test]
fn no_child_and_no_half_built_tree_outlives_the_daemon() {
    let sandbox = repository(&["a"]);
    drop(sandbox.mount(&[]));
    sandbox.set_version("a", "2");
    for signal in [Signal::TERM, Signal::KILL] {
        for hold in [Sandbox::hold_evaluation, |sandbox: &Sandbox| {
            sandbox.hold_build("a")
        }] {
            let hold = hold(&sandbox);
            let mount = sandbox.start_mount(&[]);
            hold.reached();
            mount.daemon.signal(signal);
            eventually("every process to end", || processes(&sandbox).is_empty());
        }
    }
    let mount = sandbox.mount(&[]);
    assert_eq!(version(&mount, "a"), "2");
    let trees = history_directory(&sandbox).join("trees");
    eventually("the sweep", || trees.read_dir().unwrap().count() == 2);
}

#[test]
fn a_deleted_repository_is_an_error_until_it_is_back() {
    let sandbox = repository(&["a"]);
    let mount = sandbox.mount(&[]);
    let outside = |program: &str, arguments: &[&str]| {
        sandbox
            .command(program)
            .current_dir(sandbox.path(""))
            .args(arguments)
            .run()
    };
    for (number, away) in [("2", "cp -a repo kept; rm -r repo"), ("3", "mv repo kept")] {
        outside("sh", &["-ec", away]).ok();
        outside("turnkey", &["--mount", "view", "wait"]).fails(1, "is gone");
        sandbox.write(
            sandbox.path("kept/a-deps.toml"),
            Sandbox::manifest(&[("version", number)], ""),
        );
        outside("mv", &["kept", "repo"]).ok();
        mount.wait();
        assert_eq!(version(&mount, "a"), number);
    }
}

#[test]
fn damaged_state_is_made_again_and_newer_state_is_left_alone() {
    let sandbox = repository(&["a"]);
    drop(sandbox.mount(&[]));
    let history = history_directory(&sandbox);
    for file in ["trees/*/index-*", "history.json"] {
        sandbox
            .sh(&format!(
                "cd {history:?}; for file in {file}; do echo junk >$file; done"
            ))
            .ok();
        let mount = sandbox.mount(&[]);
        assert_eq!(version(&mount, "a"), "1");
        mount.wait_for_log("is damaged");
    }
    let (log, newer) = (history.join("history.json"), r#"{"version":99}"#);
    sandbox.write(&log, newer);
    for command in [&["mount", "../view"][..], &["generations"], &["gc"]] {
        sandbox.turnkey(command).fails(1, "upgrade turnkey");
    }
    assert_eq!(sandbox.read(&log), newer);
}

#[test]
fn a_full_disk_is_an_error_until_there_is_room() {
    let sandbox = Sandbox::new();
    sandbox.write("turnkey.toml", "[cells.a]\npath = 'api'");
    sandbox.write("api/version", "1");
    let small = r#"mkdir -p "$XDG_DATA_HOME"; mount -t tmpfs -o size=1m none "$XDG_DATA_HOME""#;
    // With each page more of room, the update fails at a later write.
    let script = r#"turnkey exec --backend links -- sh -ec '
        ! cat /dev/zero >"$XDG_DATA_HOME/filler"; printf 2 >api/version
        until turnkey wait; do
            grep -q 1 "$TURNKEY_VIEW/external/a/version"
            truncate -s -4096 "$XDG_DATA_HOME/filler"; turnkey refresh
        done
        cat "$TURNKEY_VIEW/external/a/version"'"#;
    let Some(output) = sandbox.unshared(small, script) else {
        return;
    };
    assert!(output.stderr.contains("free some disk space"), "{output}");
    assert_eq!(output.ok(), "2");
}

#[test]
fn two_mounts_of_one_repository_each_follow_it() {
    let sandbox = repository(&["a"]);
    let point = sandbox.path("second");
    let first = sandbox.mount(&[]);
    let second =
        sandbox.start_mount_with(sandbox.command("turnkey").arg("mount").arg(&point), &point);
    second.wait();
    sandbox.set_version("a", "2");
    second.wait();
    first.wait();
    first.turnkey(&["rollback"]).ok();
    second.turnkey(&["gc", "--keep", "1"]).ok();
    assert_eq!([version(&first, "a"), version(&second, "a")], ["1", "2"]);
    assert_eq!([generation(&first), generation(&second)], [1, 2]);
}
