//! Mounting from a Rust program.

#[path = "../../../examples/custom_policy.rs"]
mod example;

use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use composition::policy::{CIPolicy, StrictPolicy, default_policy};
use composition::{CompositionConfig, CompositionFs, StateMachine};

use super::one_cell;
use crate::harness::{Process, Run, Sandbox, eventually};

/// The library takes its directories from the process's environment, so a test that mounts runs
/// itself again inside the sandbox. `CHILD` is set there.
const CHILD: &str = "TURNKEY_TEST_CHILD";

fn run_again(sandbox: &Sandbox) -> Process {
    let mut command = sandbox.command(std::env::current_exe().unwrap());
    command
        .args([sandbox.repo(), sandbox.path("view")])
        .env(CHILD, "1");
    command
        .args([
            "--nocapture",
            "--exact",
            std::thread::current().name().unwrap(),
        ])
        .start()
}

#[test]
fn all_ten_operations_reach_the_examples_policy() {
    if std::env::var_os(CHILD).is_some() {
        return assert_eq!(example::main(), ExitCode::SUCCESS);
    }
    let sandbox = one_cell();
    let mut program = run_again(&sandbox);
    eventually("the example to mount", || {
        assert!(program.is_running(), "{}", program.stderr());
        program.stdout().contains("serving generation 1")
    });
    assert_eq!(
        sandbox.turnkey(&["status", "--json"]).json()["policy"],
        "fresh-content"
    );
    sandbox
        .sh("cd ../view/root; echo x >f; ln -s f l; cat l; ls -l; rm f l")
        .ok();

    let build = sandbox.hold_build("a");
    sandbox.set_version("a", "2");
    build.reached();
    assert_eq!(sandbox.sh("ls ../view/external/a").ok(), "version\n");
    let mut reader = sandbox
        .command("cat")
        .arg("../view/external/a/version")
        .start();
    let status = || sandbox.turnkey(&["status", "--json"]).json();
    eventually("the open to block", || {
        status()["blocked"][0]["operation"] == "Open"
    });
    build.release();
    assert_eq!(reader.finish().ok(), "2");

    sandbox.turnkey(&["unmount"]).ok();
    let printed = program.finish().ok();
    for operation in
        "Lookup Getattr Read Readdir Readlink Open Opendir Write Create Unlink".split(' ')
    {
        assert!(
            printed.contains(&format!("first {operation},")),
            "no {operation} in {printed}"
        );
    }
}

#[test]
fn a_program_mounts_watches_and_unmounts() {
    if std::env::var_os(CHILD).is_none() {
        let sandbox = one_cell();
        assert!(run_again(&sandbox).finish().ok().contains("1 passed"));
        return assert!(sandbox.mount_points().is_empty());
    }
    let version = Path::new("../view/external/a/version");
    let (config, repo_root) = (&CompositionConfig::new("../view"), Path::new("."));
    let state_machine = &StateMachine::new();
    let fail_fast =
        CompositionFs::with_policy(config, repo_root, state_machine, Box::new(CIPolicy::new()));
    let patient = Box::new(StrictPolicy::with_timeout(Duration::from_secs(60)));
    let patient = CompositionFs::with_policy(config, repo_root, state_machine, patient);

    let mount = fail_fast.mount().unwrap();
    mount.wait().unwrap();
    assert_eq!(state_machine.generation(), 1);
    let owned = CompositionFs::with_policy(
        config.clone(),
        std::path::PathBuf::from("."),
        Arc::new(StateMachine::new()),
        default_policy(),
    );
    assert!(owned.mount().err().unwrap().to_string().contains("is busy"));
    mount.unmount().unwrap();
    assert!(!version.exists());

    let mount = patient.mount().unwrap();
    assert_eq!(std::fs::read_to_string(version).unwrap(), "1");
    drop(mount);
    assert!(!version.exists());
}

#[test]
fn a_program_mounts_in_place() {
    if std::env::var_os(CHILD).is_none() {
        let sandbox = one_cell();
        assert!(run_again(&sandbox).finish().ok().contains("1 passed"));
        return assert!(sandbox.mount_points().is_empty());
    }
    let version = Path::new(".turnkey/cells/a/version");
    let (config, states) = (CompositionConfig::in_place(), StateMachine::new());
    let filesystem = CompositionFs::with_policy(config, ".", &states, default_policy());
    let mount = filesystem.mount().unwrap();
    mount.wait().unwrap();
    assert_eq!(std::fs::read_to_string(version).unwrap(), "1");
    mount.unmount().unwrap();
    assert!(!version.exists());
}

#[test]
fn a_panic_in_one_request_gives_eio_and_the_mount_goes_on() {
    use composition::policy::{
        AccessPolicy, FileClass, OperationType, PolicyDecision, SystemState,
    };
    struct Fragile;
    impl AccessPolicy for Fragile {
        fn check(&self, _: &FileClass, _: SystemState, op: OperationType) -> PolicyDecision {
            assert_ne!(op, OperationType::Readlink);
            PolicyDecision::Allow
        }
        fn name(&self) -> &'static str {
            "fragile"
        }
        fn description(&self) -> &'static str {
            "Panics at a link"
        }
    }
    if std::env::var_os(CHILD).is_none() {
        let sandbox = super::bare();
        sandbox.sh("echo content >file; ln -s file link").ok();
        return drop(run_again(&sandbox).finish().ok());
    }
    let [repo, view] =
        [1, 2].map(|n| std::path::PathBuf::from(std::env::args_os().nth(n).unwrap()));
    let (config, states) = (CompositionConfig::new(&view), StateMachine::new());
    let fs = CompositionFs::with_policy(config, repo, &states, Box::new(Fragile));
    let _mount = fs.mount().unwrap();
    // More often than the daemon has threads.
    for _ in 0..20 {
        let error = std::fs::read_link(view.join("root/link")).unwrap_err();
        assert_eq!(error.raw_os_error(), Some(libc::EIO));
    }
    assert_eq!(std::fs::read(view.join("root/file")).unwrap(), b"content\n");
}
