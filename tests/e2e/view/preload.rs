//! What was in use is in the kernel's cache again before anybody asks for it.

use std::panic::{AssertUnwindSafe, catch_unwind};

use rustix::process::Signal;

use crate::harness::{Mount, Sandbox};

/// A repository whose earlier mount was used to read `lib/used/a`.
fn used_before(settings: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write(
        "turnkey.toml",
        format!("{settings}\n[cells.lib]\npath = 'lib'\n"),
    );
    for name in ["used/a", "used/b", "unused/a"] {
        sandbox.write(format!("lib/{name}"), name);
    }
    assert_eq!(sandbox.mount_in_place(&[]).read("lib/used/a"), "used/a");
    sandbox
}

/// Reads a file while the daemon is stopped, so that only the kernel can answer.
fn read_from_cache(mount: &Mount<'_>, path: &str) -> String {
    mount.daemon.signal(Signal::STOP);
    let read = catch_unwind(AssertUnwindSafe(|| mount.read(path)));
    mount.daemon.signal(Signal::CONT);
    read.expect("the read needed the daemon")
}

#[test]
fn a_new_mount_loads_the_directories_that_the_last_one_used() {
    let sandbox = used_before("");
    sandbox.write("lib/used/b", "changed meanwhile");
    let mount = sandbox.mount_in_place(&["-v"]);
    mount.wait_for_log("preloaded 2 directories");
    // The kernel asks once for each mount whether the daemon wants to hear of opens and closes.
    mount.read("lib/unused/a");
    assert_eq!(read_from_cache(&mount, "lib/used/a"), "used/a");
    assert_eq!(read_from_cache(&mount, "lib/used/b"), "changed meanwhile");
}

#[test]
fn preloading_can_be_turned_off() {
    let remembered = "find $XDG_CACHE_HOME -path '*/preload/*' | wc -l";
    assert_eq!(used_before("").sh(remembered).ok(), "1\n");
    assert_eq!(used_before("preload = 0").sh(remembered).ok(), "0\n");
}
