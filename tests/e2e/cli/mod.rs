//! The commands that start, query and stop a mount.

mod control;
mod crashes;
mod exec;
mod library;
mod limits;
mod mounting;
mod reporting;
mod service;

use std::fs;

use crate::harness::{Output, Sandbox};

/// A repository with no cells, which needs no Nix.
fn bare() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("turnkey.toml", "discover = false\n");
    sandbox.write("src/file", "text");
    sandbox
}

/// A repository with the cell `a`.
fn one_cell() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.flake(&["a"]);
    sandbox
}

/// The command lines of the processes that came from `sandbox`.
fn processes(sandbox: &Sandbox) -> Vec<String> {
    let mark = sandbox.path("").display().to_string();
    let of_sandbox = |process: fs::DirEntry| {
        let read = |name| fs::read(process.path().join(name)).unwrap_or_default();
        let [command, environment] =
            ["cmdline", "environ"].map(|name| String::from_utf8_lossy(&read(name)).into_owned());
        (command.contains(&mark) || environment.contains(&mark)).then_some(command)
    };
    fs::read_dir("/proc")
        .unwrap()
        .flatten()
        .filter_map(of_sandbox)
        .collect()
}

/// Runs `turnkey` where there is no `/dev/fuse`, if this user may make such a place.
fn without_fuse(sandbox: &Sandbox, arguments: &str) -> Option<Output> {
    let hide = r#"touch "$TMPDIR/null"; mount --bind /dev/null "$TMPDIR/null"
        mount -t tmpfs none /dev; touch /dev/null; mount --bind "$TMPDIR/null" /dev/null"#;
    sandbox.unshared(hide, &format!("exec turnkey {arguments}"))
}
