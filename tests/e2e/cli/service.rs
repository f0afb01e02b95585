//! The mount as a service.

use std::os::unix::net::UnixDatagram;
use std::os::unix::process::CommandExt;

use rustix::process::Signal;

use super::{bare, one_cell};
use crate::harness::{PATIENCE, Run, skip_optional};

#[test]
fn it_reports_readiness_its_state_and_its_end() {
    let sandbox = one_cell();
    let manager = UnixDatagram::bind(sandbox.path("notify")).unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    let hear = |expected: &str| {
        let mut message = [0; 4096];
        loop {
            let length = manager.recv(&mut message).expect(expected);
            if String::from_utf8_lossy(&message[..length]).contains(expected) {
                break;
            }
        }
    };
    let build = sandbox.hold_build("a");
    let mut command = sandbox.command("turnkey");
    command
        .args(["mount", "../view"])
        .env("NOTIFY_SOCKET", sandbox.path("notify"));
    let mut daemon = command.start();
    hear("READY=1");
    assert_eq!(sandbox.mount_points(), [sandbox.path("view")]);
    hear("STATUS=Building, generation 0");
    build.release();
    hear("STATUS=Settled, generation 1");
    daemon.signal(Signal::TERM);
    hear("STOPPING=1");
    daemon.finish().ok();
}

#[test]
fn a_shell_finds_a_mount_that_was_started_in_another_environment() {
    let sandbox = bare();
    let mut command = sandbox.command("turnkey");
    command
        .args(["mount", "../view"])
        .env_remove("XDG_RUNTIME_DIR");
    command
        .env("TMPDIR", sandbox.path("run"))
        .env("XDG_DATA_HOME", sandbox.path("data"));
    let mount = sandbox.start_mount_with(&mut command, &sandbox.path("view"));
    assert_eq!(
        sandbox.turnkey(&["status", "--json"]).json()["pid"],
        mount.daemon.pid()
    );
}

#[test]
fn the_daemon_does_not_look_for_programs_in_its_own_view() {
    let sandbox = one_cell();
    sandbox.flake(&["a", "toolchain-profile"]);
    sandbox.set_cell("toolchain-profile", &[("bin/tool", "")], "");
    let script = r#"PATH="${PWD%/*}/view/bin:$PATH" exec turnkey mount --policy strict ../view"#;
    let mount = sandbox.start_mount_with(
        sandbox.command("sh").args(["-c", script]),
        &sandbox.path("view"),
    );
    mount.wait();
    mount.turnkey(&["refresh"]).ok();
    mount.wait();
}

#[test]
fn other_users_get_in_only_with_allow_other_and_never_get_control() {
    if !rustix::process::geteuid().is_root() {
        return skip_optional("only root can act as another user");
    }
    let sandbox = bare();
    sandbox
        .sh("chmod -R a+rX .; echo secret >private; chmod 600 private")
        .ok();
    let as_nobody = |script: &str| {
        // The program may lie in a directory that only root can enter.
        let program = std::fs::File::open(env!("CARGO_BIN_EXE_turnkey")).unwrap();
        let mut shell = sandbox.command("/bin/sh");
        shell
            .uid(65534)
            .gid(65534)
            .stdin(program)
            .args(["-c", script])
            .run()
    };
    let closed = sandbox.mount(&[]);
    as_nobody("cat ../view/root/src/file").fails(1, "Permission denied");
    drop(closed);
    let open = sandbox.mount(&["--allow-other"]);
    assert_eq!(as_nobody("cat ../view/root/src/file").ok(), "text");
    as_nobody("cat ../view/root/private").fails(1, "Permission denied");
    as_nobody("/proc/self/fd/0 --mount ../view refresh").fails(1, "you have no turnkey mount");
    as_nobody("/proc/self/fd/0 unmount ../view").fails(1, "another user's turnkey");
    open.wait();
}
