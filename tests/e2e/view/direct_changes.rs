//! Changes made in the repository itself, while the kernel has the view cached.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::symlink;

use rustix::process::Signal;

use super::{View, errno, names, plain, text};
use crate::harness::{Run, Sandbox, eventually};

/// Changes every kind of thing that the kernel caches, keeping a file's size and mtime.
const CHANGE: &str = "cp -p d/same stamp; printf new >d/same; touch -r stamp d/same
    rm d/gone; printf new >d/absent; ln -sfn new d/link; chmod 600 d/mode";
const LOOK: &str = "cd ../view/root/d; ls; cat same absent gone 2>/dev/null || :; echo
    readlink link; stat -c %a mode";
const CHANGED: &str = "absent\nlink\nmode\nsame\nnewnew\nnew\n600\n";

fn repository() -> Sandbox {
    let sandbox = plain();
    for name in ["same", "gone", "mode"] {
        sandbox.write(format!("d/{name}"), "old");
    }
    symlink("old", sandbox.repo().join("d/link")).unwrap();
    sandbox
}

#[test]
fn a_change_beside_the_view_shows_without_being_asked_for() {
    let sandbox = repository();
    let _view = View::new(&sandbox, &["--cache=full"]);
    sandbox.sh(LOOK).ok();
    sandbox.sh(CHANGE).ok();
    eventually("the changes to show", || sandbox.sh(LOOK).stdout == CHANGED);
}

#[test]
fn nothing_is_missed_when_inotify_overflows() {
    let sandbox = repository();
    let view = View::new(&sandbox, &["--cache=full"]);
    sandbox.sh(LOOK).ok();
    let limit: usize = text("/proc/sys/fs/inotify/max_queued_events")
        .trim()
        .parse()
        .unwrap();
    let mut noise = ["a", "b"].map(|name| File::create(sandbox.repo().join(name)).unwrap());
    view.daemon.signal(Signal::STOP);
    (0..limit * 2).for_each(|n| noise[n % 2].write_all(b"x").unwrap());
    let changed = sandbox.sh(CHANGE);
    view.daemon.signal(Signal::CONT);
    changed.ok();
    view.wait();
    assert_eq!(sandbox.sh(LOOK).ok(), CHANGED);
}

#[test]
fn nothing_is_missed_when_there_are_no_watches_left() {
    let sandbox = repository();
    // The limit is set in a user namespace, so that no other program feels it.
    let limit = "echo 0 >/proc/sys/user/max_inotify_watches";
    let script = format!(
        "turnkey mount --cache=full --detach ../view >&2; trap 'turnkey unmount ../view >&2' EXIT
        ({LOOK}) >/dev/null; {CHANGE}; ({LOOK})"
    );
    if let Some(output) = sandbox.unshared(limit, &script) {
        assert_eq!(output.ok(), CHANGED);
    }
}

#[test]
fn a_file_that_is_replaced_while_open_keeps_its_bytes() {
    let sandbox = plain();
    sandbox.write("file", vec![b'o'; 1 << 20]);
    let view = View::new(&sandbox, &["--cache=full"]);
    let mut file = File::open(view.path("root/file")).unwrap();
    sandbox.sh("echo new >next; mv next file").ok();
    view.wait();
    assert_eq!(text(view.path("root/file")), "new\n");
    let mut old = Vec::new();
    file.read_to_end(&mut old).unwrap();
    assert!(old == vec![b'o'; 1 << 20]);
}

#[test]
fn appends_from_both_sides_are_all_kept() {
    let sandbox = plain();
    sandbox.write("log", "");
    let view = View::new(&sandbox, &["--cache=full"]);
    let mut files = [view.path("root/log"), sandbox.repo().join("log")]
        .map(|path| File::options().append(true).open(path).unwrap());
    (0..200).for_each(|n| files[n % 2].write_all(&b"ab"[n % 2..][..1]).unwrap());
    view.wait();
    assert_eq!(sandbox.read("log"), "ab".repeat(100));
    assert_eq!(text(view.path("root/log")), "ab".repeat(100));
}

#[test]
fn a_file_that_is_renamed_just_after_a_change_beside_the_view_shows_that_change() {
    let sandbox = plain();
    let view = View::new(&sandbox, &["--cache=full"]);
    let (repo, root) = (sandbox.repo(), view.path("root"));
    for round in 0..20 {
        fs::write(root.join("a"), "old").unwrap();
        assert_eq!(text(root.join("a")), "old");
        view.wait();
        // The first event begins the pause in which the others come.
        sandbox.write("next", "new");
        match round % 2 {
            0 => fs::rename(repo.join("next"), repo.join("a")).unwrap(),
            _ => sandbox.write("a", "new"),
        }
        fs::rename(root.join("a"), root.join("b")).unwrap();
        view.wait();
        assert_eq!(text(root.join("b")), "new", "round {round}");
    }
}

#[test]
fn a_file_that_changed_in_an_unvisited_directory_is_read_again() {
    let sandbox = plain();
    sandbox.write("file", "old");
    let view = View::new(&sandbox, &["--cache=full"]);
    assert_eq!(text(view.path("root/file")), "old");
    sandbox
        .sh("mkdir d; mv file d; turnkey wait; printf new >d/file")
        .ok();
    assert_eq!(text(view.path("root/d/file")), "new");
}

#[test]
fn a_read_only_copy_can_be_made_a_program_beside_the_view() {
    let sandbox = plain();
    let _view = View::new(&sandbox, &["--cache=full"]);
    let script = "cp /bin/sh ../sh; chmod 444 ../sh; cp ../sh ../view/root/sh
        chmod +x sh; turnkey wait; ./sh -c 'echo ran'";
    assert_eq!(sandbox.sh(script).ok(), "ran\n");
}

#[test]
fn a_directory_swapped_for_a_link_does_not_lead_the_daemon_outside() {
    let sandbox = plain();
    sandbox.write("d/file", "inside");
    sandbox.write("../outside/file", "outside");
    let view = View::new(&sandbox, &["--cache=full"]);
    assert_eq!(names(view.path("root/d")), ["file"]);
    let directory = File::open(view.path("root/d")).unwrap();
    let held = format!(
        "/proc/self/fd/{}",
        std::os::fd::AsRawFd::as_raw_fd(&directory)
    );
    sandbox.sh("mv d moved; ln -s ../outside d").ok();
    assert_eq!(text(format!("{held}/file")), "inside");
    fs::write(format!("{held}/new"), "x").unwrap();
    assert_eq!(names(sandbox.path("outside")), ["file"]);
    assert_eq!(sandbox.read("moved/new"), "x");
}

#[test]
fn a_repository_that_is_deleted_and_cloned_again_comes_back() {
    let sandbox = repository();
    let view = View::new(&sandbox, &["--cache=full"]);
    assert_eq!(text(view.path("root/d/same")), "old");
    let wait = || {
        sandbox
            .command("turnkey")
            .current_dir("/")
            .arg("wait")
            .arg("--mount")
            .arg(&view.point)
            .run()
    };
    fs::remove_dir_all(sandbox.repo()).unwrap();
    assert_eq!(wait().code, 1);
    assert_eq!(errno(fs::metadata(view.path("root/d"))), libc::ENOENT);
    sandbox.write("d/same", "new");
    sandbox.write("turnkey.toml", "");
    wait().ok();
    assert_eq!(text(view.path("root/d/same")), "new");
}
