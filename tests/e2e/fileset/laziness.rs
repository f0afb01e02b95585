//! What cannot matter is never touched.

use std::fs::{self, Permissions};
use std::mem::MaybeUninit;
use std::os::unix::fs::PermissionsExt;

use rustix::fs::inotify::{self, CreateFlags, WatchFlags};

use super::{files, fileset};
use crate::harness::{Run, Sandbox};

/// Whether `work` opens `path`, or anything directly in it.
pub fn opens(sandbox: &Sandbox, path: &str, work: impl FnOnce()) -> bool {
    let watcher = inotify::init(CreateFlags::NONBLOCK | CreateFlags::CLOEXEC).unwrap();
    inotify::add_watch(&watcher, sandbox.repo().join(path), WatchFlags::OPEN).unwrap();
    work();
    let mut buffer = [MaybeUninit::uninit(); 1024];
    inotify::Reader::new(&watcher, &mut buffer).next().is_ok()
}

#[test]
fn an_excluded_directory_is_never_entered() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir src CVS; touch src/a CVS/a");
    let enters = |set| {
        opens(&sandbox, "CVS", || {
            fileset(&sandbox, "hash", set).ok();
        })
    };
    assert!(enters("./."));
    // Root can read it all the same, which is why the opens are watched too.
    fs::set_permissions(sandbox.repo().join("CVS"), Permissions::from_mode(0o400)).unwrap();
    for set in [
        "difference ./. ./CVS",
        "difference (fileFilter (f: true) ./.) (union (fileFilter (f: false) ./.) ./CVS)",
        "intersection (fileFilter (f: true) ./.) (union ./src (maybeMissing ./none))",
        "difference (union ./src ./CVS) (difference ./. ./src)",
        "traceVal (difference ./. ./CVS)",
        "fromSource (lib.cleanSource ./.)",
    ] {
        assert!(!enters(set), "{set}");
        assert_eq!(files(&sandbox, set), "src/a");
    }
}

#[test]
fn no_file_is_read_unless_it_is_hashed() {
    let sandbox = Sandbox::new();
    sandbox.sh("touch a b");
    let reads = |action, set| {
        opens(&sandbox, "b", || {
            fileset(&sandbox, action, set).ok();
        })
    };
    assert!(!reads("list", "./."));
    assert!(!reads("hash", "fileFilter (f: f.name == \"a\") ./."));
    assert!(reads("hash", "./."));
}

#[test]
fn a_mount_inside_the_tree_is_skipped_unless_the_user_is_in_it() {
    let sandbox = Sandbox::new();
    sandbox.write("turnkey.toml", "discover = false");
    let before = fileset(&sandbox, "hash", "./.").ok();
    let point = sandbox.repo().join("view");
    fs::create_dir(&point).unwrap();
    let mut command = sandbox.command("turnkey");
    let mount = sandbox.start_mount_with(command.arg("mount").arg(&point), &point);
    assert_eq!(files(&sandbox, "./."), "turnkey.toml");
    assert_eq!(fileset(&sandbox, "hash", "./.").ok(), before);
    let mut inside = sandbox.command("turnkey");
    inside.current_dir(mount.path("root"));
    assert_eq!(
        inside.args(["fileset", "hash", "-E", "./."]).run().ok(),
        before
    );
}
