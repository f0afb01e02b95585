//! The control socket, used by something other than `turnkey`.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};

use super::bare;
use crate::harness::{CAPS, PATIENCE, skip_optional};

const STATUS: &[u8] = b"{\"version\":1,\"message\":\"status\"}\n";

fn socket(uid: u32, point: &Path) -> PathBuf {
    let key = blake3::hash(point.as_os_str().as_encoded_bytes()).to_hex();
    format!("/tmp/turnkey-{uid}/{}.sock", &key[..16]).into()
}

/// Sends `bytes`, and gives what comes back.
fn exchange(socket: &Path, bytes: &[u8]) -> String {
    let mut stream = UnixStream::connect(socket).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    // The daemon may hang up before it has read everything.
    stream
        .write_all(bytes)
        .and_then(|()| stream.shutdown(std::net::Shutdown::Write))
        .ok();
    let mut reply = Vec::new();
    stream.read_to_end(&mut reply).ok();
    String::from_utf8(reply).unwrap()
}

#[test]
fn bad_messages_are_refused_and_the_mount_goes_on() {
    let sandbox = bare();
    let capped = format!("{CAPS}; exec turnkey mount ../view");
    let mount = sandbox.start_mount_with(
        sandbox.command("sh").args(["-c", &capped]),
        &sandbox.path("view"),
    );
    mount.wait();
    let socket = socket(rustix::process::geteuid().as_raw(), &mount.point);
    assert_eq!(socket.metadata().unwrap().mode() & 0o777, 0o600);
    assert_eq!(
        socket.parent().unwrap().metadata().unwrap().mode() & 0o777,
        0o700
    );
    let _silent = UnixStream::connect(&socket).unwrap();
    for (message, answer) in [
        (STATUS.to_vec(), "Settled"),
        (vec![b'x'; 8 << 20], "longer than 1048576 bytes"),
        (
            [&b"[".repeat(500_000)[..], b"\n"].concat(),
            "cannot understand",
        ),
        (b"\xff\0\n".to_vec(), "cannot understand"),
        (
            b"{\"version\":2,\"message\":\"unmount\"}\n".to_vec(),
            "it has version 2",
        ),
    ] {
        let reply = exchange(&socket, &message);
        assert!(reply.contains(answer), "{reply}");
    }
    mount.wait();
    drop(mount);
    assert!(!socket.exists() && !socket.with_extension("").exists());
}

#[test]
fn even_root_is_not_answered_by_another_users_mount() {
    if !rustix::process::geteuid().is_root() {
        return skip_optional("only root can act as another user");
    }
    let sandbox = bare();
    sandbox
        .sh("mkdir ../view; chown -R 65534 . ../view ../home")
        .ok();
    let mut command = sandbox.command("/proc/self/fd/0");
    command.stdin(fs::File::open(env!("CARGO_BIN_EXE_turnkey")).unwrap());
    command
        .uid(65534)
        .gid(65534)
        .args(["mount", "--backend=links", "../view"]);
    let mount = sandbox.start_mount_with(&mut command, &sandbox.path("view"));
    assert_eq!(exchange(&socket(65534, &mount.point), STATUS), "");
    mount.wait_for_log("is user 0");
}
