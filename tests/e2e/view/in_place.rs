//! The cells, mounted inside the checkout.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::process::Signal;

use super::{View, errno, names, plain, text, with_cells};
use crate::harness::{Run, Sandbox, eventually, require};

const BACKENDS: [&str; 2] = ["--backend=fuse", "--backend=links"];
const COMMIT: &str = "git init -q -b main; git add -A; git commit -qm first";
const STATUS: &str = "git status --porcelain --untracked-files=all 2>&1";

/// A Git repository whose cell `api` is a snapshot of the directory `api`.
fn with_path_cell() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write(
        "turnkey.toml",
        "in_place = true\n[cells.api]\npath = 'api'\n",
    );
    sandbox.write("api/version", "1");
    sandbox.sh(COMMIT).ok();
    sandbox
}

#[test]
fn make_waits_for_a_saved_manifest_while_git_and_direnv_go_on_working() {
    require("make");
    require("direnv");
    let sandbox = with_cells(&["a"]);
    sandbox.write("turnkey.toml", "access_policy = 'strict'");
    sandbox.write(
        "Makefile",
        "out: $(TURNKEY_CELLS)/a/version\n\t@cp -f $< $@\n",
    );
    sandbox.write(".envrc", "eval \"$(turnkey env)\"\n");
    sandbox.write(".gitignore", "/out\n");
    sandbox
        .sh(&format!("{COMMIT}; git clone -q . ../clone"))
        .ok();
    let in_clone = |script: &str| sandbox.sh(&format!("cd ../clone; {script}"));

    // The first build has not finished, and neither direnv nor the commands after it wait for it.
    let first = sandbox.hold_build("a");
    let cells =
        in_clone("direnv allow; direnv exec . sh -c 'ls >/dev/null; echo $TURNKEY_CELLS'").ok();
    assert_eq!(
        cells.trim(),
        sandbox.path("clone/.turnkey/cells").to_str().unwrap()
    );
    first.reached();
    first.release();
    assert_eq!(in_clone("direnv exec . make -s; cat out").ok(), "1");

    let second = sandbox.hold_build("a");
    let manifest = Sandbox::manifest(&[("version", "2")], "");
    sandbox.write(sandbox.path("clone/a-deps.toml"), manifest);
    let mut make = sandbox.command("direnv");
    let mut make = make
        .current_dir(sandbox.path("clone"))
        .args(["exec", ".", "make", "-s"])
        .start();
    second.reached();
    eventually("make to wait", || {
        in_clone("turnkey status --json").json()["blocked"][0]["command"] == "make"
    });
    assert_eq!(
        in_clone(&format!("direnv exec . {STATUS} | grep -v direnv")).ok(),
        " M a-deps.toml\n"
    );
    second.release();
    make.finish().ok();
    assert_eq!(sandbox.read("../clone/out"), "2");
}

#[test]
fn git_sees_nothing_before_during_or_after_a_mount_or_a_crash() {
    for backend in BACKENDS {
        let sandbox = with_path_cell();
        let mut mount = sandbox.mount_in_place(&[backend]);
        let status = mount.status();
        assert_eq!(status["in_place"], true);
        assert_eq!(status["mount_point"], mount.point.to_str().unwrap());
        assert_eq!(names(&mount.point), ["api"]);
        assert_eq!(sandbox.sh(STATUS).ok(), "");

        mount.daemon.signal(Signal::KILL);
        mount.daemon.finish();
        assert_eq!(sandbox.sh(STATUS).ok(), "");
        let again = sandbox.mount_in_place(&[backend]);
        assert_eq!(again.read("api/version"), "1");
        sandbox.turnkey(&["unmount"]).ok();
        assert_eq!(sandbox.sh(STATUS).ok(), "");
        assert_eq!(names(&again.point), [""; 0]);
    }
}

#[test]
fn the_mount_goes_on_after_git_clean() {
    for backend in BACKENDS {
        let sandbox = with_path_cell();
        let mount = sandbox.mount_in_place(&[backend]);
        sandbox.sh("git clean -ffdxq || :").ok();
        eventually("the cell", || mount.cat("api/version").run().stdout == "1");
        assert_eq!(sandbox.sh(STATUS).ok(), "");
        sandbox.write("api/version", "2");
        mount.wait();
        assert_eq!(mount.read("api/version"), "2");
    }
}

#[test]
fn git_clean_deletes_nothing_from_a_cell_that_is_being_edited() {
    let sandbox = with_path_cell();
    let mount = sandbox.mount_in_place(&[]);
    let printed = sandbox.turnkey(&["edit", "api", "--json"]).ok();
    assert!(printed.contains(".turnkey/cells/api"), "{printed}");
    sandbox
        .sh("echo new >.turnkey/cells/api/added; git clean -ffdxq -e /.turnkey/edits || :")
        .ok();
    assert_eq!(names(mount.path("api")), ["added", "version"]);
    sandbox
        .sh("rm .turnkey/cells/api/added; printf 2 >.turnkey/cells/api/version")
        .ok();
    sandbox.turnkey(&["patch", "api"]).ok();
    assert_eq!(mount.read("api/version"), "2");
}

#[test]
fn a_save_that_has_returned_is_never_followed_by_the_outdated_content() {
    let sandbox = with_path_cell();
    let mount = View::guard(sandbox.mount_in_place(&["--policy=ci"]));
    let file = mount.path("api/version");
    let source = sandbox.repo().join("api/version");
    let is_done = AtomicBool::new(false);
    let outdated = std::thread::scope(|scope| {
        // Another reader keeps the gate busy, and must not open it for us.
        scope.spawn(|| {
            while !is_done.load(Ordering::Relaxed) {
                fs::read(&file).ok();
            }
        });
        let is_outdated = |version: &u64| {
            mount.wait();
            let old = fs::read(&file).ok();
            if version.is_multiple_of(2) {
                sandbox.write("../next", version.to_string());
                fs::rename(sandbox.path("next"), &source).unwrap();
            } else {
                sandbox.write(&source, version.to_string());
            }
            fs::read(&file).ok() == old
        };
        let outdated = crate::harness::seeds(0..20)
            .map(|n| n + 10)
            .filter(is_outdated)
            .count();
        is_done.store(true, Ordering::Relaxed);
        outdated
    });
    assert_eq!(outdated, 0);
}

#[test]
fn a_policy_from_exec_makes_the_gate_exact_for_that_long() {
    let sandbox = with_path_cell();
    let _mount = sandbox.mount_in_place(&["--policy=lenient"]);
    let script = r#"for n in 2 3 4 5 6; do
        read -r old <"$TURNKEY_CELLS/api/version" || :; printf $n >api/version
        read -r new <"$TURNKEY_CELLS/api/version" || :; printf $new; done"#;
    let output = sandbox.turnkey(&["exec", "--policy=strict", "--", "sh", "-c", script]);
    assert_eq!(output.ok(), "23456");
}

#[test]
fn the_toolchain_holds_up_only_its_own_programs() {
    let sandbox = with_cells(&["toolchain-profile"]);
    let program = |version: &str| {
        let script = format!("#!/bin/sh\necho {version}\n");
        sandbox.set_cell(
            "toolchain-profile",
            &[("bin/hello", &script)],
            "chmod +x bin/hello",
        );
    };
    program("1");
    let target = "readlink .turnkey/cells/.bin/hello";
    let mut hold = sandbox.hold_build("toolchain-profile");
    let mut seen = String::new();
    for version in ["2", "3"] {
        let shell = |script: &str| {
            let script = format!("eval \"$(turnkey env)\"; {script}");
            sandbox.command("sh").args(["-ec", &script]).start()
        };
        shell("ls; git --version").finish().ok();
        hold.reached();
        eventually("the build", || {
            sandbox.turnkey(&["status", "--json"]).json()["state"] == "Building"
        });
        shell("ls; git --version").finish().ok();
        let mut waiting = shell(target);
        eventually("the wait", || {
            sandbox.turnkey(&["status", "--json"]).json()["blocked"][0].is_object()
        });
        hold.release();
        let now = waiting.finish().ok();
        assert!(now.ends_with("/bin/hello\n") && now != seen, "{now}");
        seen = now;
        assert_eq!(sandbox.sh("ls .turnkey/cells/.bin").ok(), "hello\n");
        hold = sandbox.hold_build("toolchain-profile");
        program(version);
    }
}

#[test]
fn each_worktree_has_a_mount_of_its_own() {
    let sandbox = with_path_cell();
    sandbox.sh("git worktree add -q ../other; printf 2 >../other/api/version; cd ../other; git commit -qam 2").ok();
    let read = format!("turnkey mount -d; turnkey wait; cat .turnkey/cells/api/version; {STATUS}");
    assert_eq!(
        sandbox.sh(&format!("{read}; cd ../other; {read}")).ok(),
        "12"
    );
    let listed = sandbox.turnkey(&["mounts", "--json"]).json();
    let ours = |mount: &&serde_json::Value| {
        mount["repo"]
            .as_str()
            .unwrap()
            .starts_with(sandbox.path("").to_str().unwrap())
    };
    let mounts: Vec<_> = listed["mounts"]
        .as_array()
        .unwrap()
        .iter()
        .filter(ours)
        .collect();
    assert_eq!(mounts.len(), 2);
    assert!(
        mounts
            .iter()
            .all(|mount| mount["in_place"] == true && mount["alive"] == true)
    );
}

#[test]
fn exec_runs_where_it_is_and_env_keeps_its_mount() {
    let sandbox = with_path_cell();
    let output =
        sandbox.sh(r#"cd api; turnkey exec -- sh -c 'pwd; cat "$TURNKEY_CELLS/api/version"'"#);
    assert_eq!(output.ok(), format!("{}/api\n1", sandbox.repo().display()));
    assert_eq!(sandbox.mount_points().len(), 0);
    sandbox.turnkey(&["exec", "--", "turnkey", "env"]).ok();
    assert_eq!(sandbox.read(".turnkey/cells/api/version"), "1");
}

#[test]
fn a_cells_dir_with_odd_characters_stays_text_for_git_and_the_shell() {
    let sandbox = with_path_cell();
    let odd = "third party/it's $(here) [x]*";
    sandbox.write(
        "turnkey.toml",
        format!("cells_dir = \"{odd}\"\n[cells.api]\npath = 'api'\n"),
    );
    let script = r#"git commit -qam odd; eval "$(turnkey env)"; before=$PATH; eval "$(turnkey env)"
        [ "$PATH" = "$before" ]; turnkey wait; cat "$TURNKEY_CELLS/api/version""#;
    assert_eq!(sandbox.sh(&format!("{script}; {STATUS}")).ok(), "1");
    assert_eq!(names(sandbox.repo().join(odd)), ["api"]);
}

#[test]
fn a_cells_dir_that_holds_the_users_files_is_refused() {
    let sandbox = with_path_cell();
    sandbox.write("turnkey.toml", "cells_dir = 'api'");
    sandbox
        .turnkey(&["mount", "-d"])
        .fails(2, "api/version, which Git tracks");
    sandbox.write("turnkey.toml", "cells_dir = 'notes'");
    sandbox.write("notes/mine", "text");
    sandbox.turnkey(&["mount", "-d"]).fails(1, "is not empty");
    assert!(sandbox.sh(STATUS).ok().contains("notes/mine"));
}

#[test]
fn neither_nix_nor_a_snapshot_enters_the_mount_outside_git() {
    for backend in BACKENDS {
        let sandbox = with_cells(&["a"]);
        sandbox.write(
            "turnkey.toml",
            "access_policy = 'strict'\n[cells.all]\npath = '.'\n",
        );
        let mount = sandbox.mount_in_place(&[backend]);
        sandbox.set_version("a", "2");
        mount.wait();
        assert_eq!(mount.read("a/version"), "2");
        assert!(mount.path("all/flake.nix").exists());
        assert!(!mount.path("all/.turnkey/cells/a").exists());
    }
}

#[test]
fn cells_may_have_the_names_of_a_composed_views_directories() {
    for backend in BACKENDS {
        let sandbox = plain();
        let cells = ["bin", "external", "root"];
        let table = |name| format!("[cells.{name}]\npath = 'api'\n");
        sandbox.write("turnkey.toml", cells.map(table).concat());
        sandbox.write("api/version", "1");
        let mount = View::guard(sandbox.mount_in_place(&[backend]));
        assert_eq!(names(&mount.point), cells);
        assert_eq!(
            cells.map(|cell| text(mount.path(cell).join("version"))),
            ["1"; 3]
        );
        sandbox.write("turnkey.toml", table("bin"));
        mount.wait();
        assert_eq!(
            errno(fs::symlink_metadata(mount.path("root"))),
            libc::ENOENT
        );
    }
}
