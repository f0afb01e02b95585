use std::time::Instant;

use rustix::process::Signal;

use super::{STORE, commit, declare, entries};
use crate::harness::{Run, Sandbox, eventually};

#[test]
fn what_git_started_dies_with_a_daemon_that_is_killed() {
    let sandbox = Sandbox::new();
    let pid_file = sandbox.path("ssh.pid");
    sandbox.script(
        sandbox.path("bin/ssh"),
        &format!("echo $$ >'{}'; exec sleep 600", pid_file.display()),
    );
    declare(&sandbox, "git = 'localhost:up'");
    let mount = sandbox.start_mount(&[]);
    let pid = || std::fs::read_to_string(&pid_file).unwrap_or_default();
    eventually("ssh to start", || pid().ends_with('\n'));
    mount.daemon.signal(Signal::KILL);
    let command_line = format!("/proc/{}/cmdline", pid().trim());
    eventually("ssh to end", || {
        std::fs::read(&command_line).unwrap_or_default().is_empty()
    });
}

#[test]
fn a_kill_at_any_moment_leaves_a_store_and_a_cache_that_work() {
    let sandbox = Sandbox::new();
    let mut random = fastrand::Rng::with_seed(9);
    let mut whole_run = None;
    for round in 0..8 {
        commit(
            &sandbox,
            "up",
            &format!("seq {round}000 {round}120 | split -l1"),
        );
        let hash = sandbox
            .sh("git -C ../up archive -o $PWD/a.tgz HEAD; rm -f turnkey.lock; sha256sum a.tgz")
            .ok();
        let archive = format!(
            "archive = 'file://{}/a.tgz'\nsha256 = '{}'",
            sandbox.repo().display(),
            &hash[..64]
        );
        declare(&sandbox, &format!("git = '../up'\n[cells.d]\n{archive}"));
        let started = Instant::now();
        let mut check = sandbox.command("turnkey").arg("check").start();
        match whole_run {
            Some(time) => std::thread::sleep(std::time::Duration::mul_f64(time, random.f64())),
            None => whole_run = Some((check.finish().ok(), started.elapsed()).1),
        }
        drop(check);
        let mut gc = sandbox.command("turnkey").arg("gc").start();
        let _mount = sandbox.mount(&[]);
        gc.finish().ok();
        sandbox
            .sh("for cell in c d; do diff -r -x .git ../up ../view/external/$cell; done")
            .ok();
    }
    sandbox.turnkey(&["gc"]).ok();
    assert_eq!(
        entries(&sandbox, &format!("{STORE}/tmp")),
        [] as [std::path::PathBuf; 0]
    );
    assert_eq!(
        sandbox.sh("ls -A . ../tmp").ok(),
        ".:\na.tgz\nturnkey.lock\nturnkey.toml\n\n../tmp:\n"
    );
}
