//! Where Nix cannot be traced, it evaluates again in the background.

use std::os::unix::process::CommandExt;

use super::{COMMIT_ALL, cell, nix_file, repository, version};
use crate::harness::{Mount, Sandbox};

/// Mounts under a seccomp filter that refuses notification, as a strict container may. Such a
/// filter also rules out `fusermount3`, so the view is made of links.
fn mount_untraced(sandbox: &Sandbox) -> Mount<'_> {
    let instruction = |code: u32, k, jt, jf| libc::sock_filter {
        code: code as u16,
        jt,
        jf,
        k,
    };
    let load = |offset| instruction(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, offset, 0, 0);
    let (number, flags) = (0, 24);
    let listens = libc::SECCOMP_FILTER_FLAG_NEW_LISTENER as u32;
    let mut program = [
        load(number),
        instruction(
            libc::BPF_JMP | libc::BPF_JEQ,
            libc::SYS_seccomp as u32,
            0,
            3,
        ),
        load(flags),
        instruction(libc::BPF_JMP | libc::BPF_JSET, listens, 0, 1),
        instruction(
            libc::BPF_RET,
            libc::SECCOMP_RET_ERRNO | libc::EPERM as u32,
            0,
            0,
        ),
        instruction(libc::BPF_RET, libc::SECCOMP_RET_ALLOW, 0, 0),
    ];
    let install = move || {
        let header = libc::sock_fprog {
            len: program.len() as u16,
            filter: program.as_mut_ptr(),
        };
        rustix::thread::set_no_new_privs(true)?;
        let mode = libc::SECCOMP_SET_MODE_FILTER;
        // SAFETY: `header` describes `program`, and both outlive the call.
        match unsafe { libc::syscall(libc::SYS_seccomp, mode, 0, &raw const header) } {
            0 => Ok(()),
            _ => Err(std::io::Error::last_os_error()),
        }
    };
    let point = sandbox.path("view");
    let mut command = sandbox.command("turnkey");
    command.args(["mount", "--backend", "links"]).arg(&point);
    // SAFETY: `install` only makes system calls.
    unsafe { command.pre_exec(install) };
    let mount = sandbox.start_mount_with(&mut command, &point);
    mount.wait();
    mount
}

#[test]
fn a_flake_is_evaluated_with_the_gate_open_and_status_says_so() {
    let sandbox = repository(&["a"]);
    sandbox.sh(COMMIT_ALL).ok();
    let mount = mount_untraced(&sandbox);
    let status = mount.turnkey(&["status"]).ok();
    assert!(
        status.contains("seccomp notification is not available"),
        "{status}"
    );

    let evaluation = sandbox.hold_evaluation();
    sandbox.set_version("a", "2");
    evaluation.reached();
    let status = cell(&mount, "a");
    assert_eq!(status["state"], "Settled");
    let reason = status["reason"].as_str().unwrap();
    assert!(
        reason.starts_with("evaluating in the background"),
        "{reason}"
    );
    assert_eq!(mount.turnkey(&["wait", "--timeout", "0"]).code, 124);
    evaluation.release();
    mount.wait();
    assert_eq!(version(&mount, "a"), "2");
}

#[test]
fn wait_finds_a_change_that_nothing_could_watch() {
    let sandbox = Sandbox::new();
    sandbox.write("turnkey.toml", "cells.a.nix = 'a.nix'");
    sandbox.write("a.nix", nix_file("text (readFile ../elsewhere/version)"));
    sandbox.write("../elsewhere/version", "1");
    let mount = mount_untraced(&sandbox);
    sandbox.write("../elsewhere/version", "2");
    mount.wait();
    assert_eq!(version(&mount, "a"), "2");
}
