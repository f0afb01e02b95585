//! Mounting, unmounting, and what is refused.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;

use insta::assert_snapshot;
use rustix::process::Signal;

use super::{bare, one_cell, processes, without_fuse};
use crate::harness::{Output, Run, Sandbox, eventually};

/// Asserts that a mount at `../new/view` made nothing at all.
#[track_caller]
fn refused(sandbox: &Sandbox, output: Output) -> Output {
    assert!(!sandbox.path("new").exists());
    assert_eq!(fs::read_dir(sandbox.path("home")).unwrap().count(), 0);
    assert!(sandbox.mount_points().is_empty());
    assert_eq!(processes(sandbox), [""; 0]);
    output
}

#[test]
fn a_bad_repository_or_policy_is_refused_and_leaves_nothing() {
    for detach in [&[][..], &["--detach"]] {
        let sandbox = Sandbox::new();
        let mount = |options: &[&str]| {
            let arguments = [&["mount", "../new/view"], detach, options].concat();
            refused(&sandbox, sandbox.turnkey(&arguments))
        };
        mount(&[]).fails(2, "has neither a flake.nix nor a turnkey.toml");
        mount(&["--repo", "absent"]).fails(2, "as the repository: No such file");
        sandbox.write("turnkey.toml", "[cells.'a b']\nflake = '.#a'");
        mount(&[]).fails(2, "not a valid cell name");
        sandbox.write("turnkey.toml", "");
        mount(&["--policy", "fast"]).fails(2, "strict, lenient, ci or development");
        mount(&["--block-timeout", "-1"]).fails(2, "positive number of seconds");
        let mut command = sandbox.command("turnkey");
        command
            .args(["mount", "../new/view"])
            .args(detach)
            .env("TURNKEY_ACCESS_POLICY", "fast");
        refused(&sandbox, command.run()).fails(2, "TURNKEY_ACCESS_POLICY: unknown access policy");
    }
}

#[test]
fn a_mount_point_that_is_not_an_empty_directory_is_refused() {
    let sandbox = bare();
    let mount = |point| refused(&sandbox, sandbox.turnkey(&["mount", point]));
    assert_snapshot!(mount("src"), @r#"
    --- stderr
    error: $SANDBOX/repo/src is not empty: it holds "file"
    hint: choose an empty directory, or one that does not exist yet
    --- exit status 1
    "#);
    mount("src/file").fails(1, "Not a directory");
    mount("src/file/below").fails(1, "Not a directory");
    mount("/proc").fails(1, "is busy");
    mount("../home").fails(2, "it would hide");
}

#[test]
fn without_fuse_a_mount_is_refused_and_links_are_suggested() {
    let sandbox = bare();
    if let Some(output) = without_fuse(&sandbox, "mount ../new/view") {
        let message = refused(&sandbox, output).fails(1, "cannot open /dev/fuse");
        assert!(message.contains("--backend links"), "{message}");
    }
}

#[test]
fn a_second_mount_on_one_point_says_who_has_it() {
    let sandbox = bare();
    for backend in ["fuse", "links"] {
        let mount = sandbox.mount(&["--backend", backend]);
        let (pid, repo) = (mount.daemon.pid(), sandbox.repo());
        let holder = format!("turnkey (pid {pid}) has {} mounted there", repo.display());
        sandbox.turnkey(&["mount", "../view"]).fails(1, &holder);
        assert_eq!(mount.read("root/src/file"), "text");
    }
}

#[test]
fn of_mounts_that_race_for_one_point_exactly_one_wins() {
    let sandbox = bare();
    let start = |_| {
        sandbox
            .command("turnkey")
            .args(["mount", "-d", "../view"])
            .start()
    };
    let mut codes = [(); 4].map(start).map(|mut racer| racer.finish().code);
    codes.sort_unstable();
    assert_eq!(codes, [0, 1, 1, 1]);
    assert_eq!(sandbox.mount_points(), [sandbox.path("view")]);
}

#[test]
fn a_mount_inside_a_view_is_refused() {
    let sandbox = bare();
    let _mount = sandbox.mount(&[]);
    sandbox
        .turnkey(&["mount", "../view/root/inner"])
        .fails(2, "inside the view");
}

#[test]
fn detach_returns_during_the_first_build_and_keeps_no_pipe_open() {
    let sandbox = one_cell();
    let build = sandbox.hold_build("a");
    let mounted = sandbox.sh("turnkey mount --detach --json ../new/view 2>&1 3>&1 | tail -n 1");
    assert_eq!(mounted.json()["generation"], 0);
    build.reached();
    sandbox.sh("test -f ../new/view/root/flake.nix").ok();
    build.release();
    assert_eq!(sandbox.sh("cat ../new/view/external/a/version").ok(), "1");
    sandbox.turnkey(&["unmount"]).ok();
    assert!(sandbox.mount_points().is_empty());
    assert_eq!(processes(&sandbox), [""; 0]);
}

#[test]
fn unmount_and_signals_finish_with_files_open_and_callers_blocked() {
    let sandbox = one_cell();
    for (round, signal) in [None, Some(Signal::TERM), Some(Signal::INT)]
        .into_iter()
        .enumerate()
    {
        let mut mount = sandbox.mount(&["--policy", "strict"]);
        let _open = ["root/flake.nix", "external/a/version"]
            .map(|path| File::open(mount.path(path)).unwrap());
        let build = sandbox.hold_build("a");
        sandbox.set_version("a", &format!("round {round}"));
        build.reached();
        let mut blocked = mount.cat("external/a/version").start();
        mount.wait_for_blocked(1);
        match signal {
            Some(signal) => mount.daemon.signal(signal),
            None => drop(mount.turnkey(&["unmount"]).ok()),
        }
        mount.daemon.finish().ok();
        assert_eq!(blocked.finish().code, 1);
        assert!(sandbox.mount_points().is_empty());
        eventually("Nix to end", || processes(&sandbox).is_empty());
    }
}

#[test]
fn an_unmount_from_outside_ends_the_daemon() {
    let sandbox = bare();
    let mut mount = sandbox.mount(&[]);
    sandbox.sh("fusermount3 -uz ../view").ok();
    mount.daemon.finish().ok();
    sandbox.turnkey(&["status"]).fails(1, "is not mounted");
}

#[test]
fn unmount_works_from_inside_the_view_and_says_when_there_is_none() {
    let sandbox = bare();
    for backend in ["fuse", "links"] {
        let mut mount = sandbox.mount(&["--backend", backend]);
        sandbox.sh("cd ../view/root/src; turnkey unmount").ok();
        mount.daemon.finish().ok();
        assert_eq!(fs::read_dir(&mount.point).unwrap().count(), 0);
        sandbox
            .turnkey(&["unmount", "../view"])
            .fails(1, "no turnkey mount at");
    }
}

#[test]
fn odd_paths_work_as_repository_and_mount_point() {
    let sandbox = Sandbox::new();
    let long = "long".repeat(60);
    let names = [
        &b"a b'\"#?${x},\\"[..],
        b"new\nline",
        b"\xff\xfe",
        b"-dash",
        long.as_bytes(),
    ];
    for (name, backend) in names
        .into_iter()
        .flat_map(|name| [(name, "fuse"), (name, "links")])
    {
        let name = OsStr::from_bytes(name);
        let (repo, point) = (
            sandbox.path("repos").join(name),
            sandbox.path("views").join(name),
        );
        sandbox.write(repo.join("turnkey.toml"), "discover = false");
        let turnkey = |arguments: &[&str]| {
            sandbox
                .command("turnkey")
                .current_dir(&repo)
                .args(arguments)
                .run()
        };
        let mut mount = sandbox.command("turnkey");
        mount
            .args(["mount", "-d", "--backend", backend, "--repo"])
            .arg(&repo)
            .arg("--")
            .arg(&point)
            .run()
            .ok();
        let status = turnkey(&["wait", "--json"]).json();
        assert_eq!(status["mount_point"], *point.to_string_lossy());
        assert_eq!(
            turnkey(&["exec", "cat", "turnkey.toml"]).ok(),
            "discover = false"
        );
        turnkey(&["unmount"]).ok();
        assert_eq!(fs::read_dir(&point).unwrap().count(), 0);
    }
}

#[test]
fn the_log_of_a_detached_mount_starts_afresh_at_its_limit() {
    let sandbox = bare();
    sandbox.turnkey(&["mount", "--detach", "../view"]).ok();
    let in_logs = |script: &str| {
        sandbox
            .sh(&format!("cd $XDG_DATA_HOME/turnkey/logs; {script}"))
            .ok()
    };
    in_logs("truncate -s 8M *.log");
    sandbox.write("turnkey.toml", "[cells.late]\npath = 'src'\n");
    eventually("the update to be logged", || {
        in_logs("find . -name '*.log' -size -1024k -exec cat {} +").contains("late: Settled")
    });
    in_logs("grep -q mounted *.log.old");
}
