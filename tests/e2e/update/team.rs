//! Building elsewhere. A second local store stands for the other machine.

use super::version;
use crate::harness::{Mount, Sandbox};

fn mount_with<'a>(sandbox: &'a Sandbox, settings: &str) -> Mount<'a> {
    // Only another machine can build now.
    let settings = format!(
        "{}\nmax-jobs = 0\n{settings}",
        sandbox.sh(r#"echo "$NIX_CONFIG""#).ok()
    );
    let point = sandbox.path("view");
    let mut command = sandbox.command("turnkey");
    let mount = sandbox.start_mount_with(
        command.arg("mount").arg(&point).env("NIX_CONFIG", settings),
        &point,
    );
    mount.wait();
    mount
}

#[test]
fn a_cell_comes_from_a_binary_cache() {
    let sandbox = Sandbox::with_private_store();
    sandbox.flake(&["a"]);
    let (other, cache) = (
        sandbox.path("other"),
        format!("file://{}", sandbox.path("cache").display()),
    );
    sandbox
        .sh(&format!("nix copy --store {other:?} --to {cache} .#a-cell"))
        .ok();
    let mount = mount_with(
        &sandbox,
        &format!("substituters = {cache}\nrequire-sigs = false"),
    );
    assert_eq!(version(&mount, "a"), "1");
    mount.wait_for_log(&format!("from '{cache}'"));
    mount.wait_for_log("a: paths fetched 1/1");
}

#[test]
fn a_cell_is_built_on_a_remote_builder() {
    let sandbox = Sandbox::with_private_store();
    sandbox.flake(&["a"]);
    let other = sandbox.path("other").display().to_string();
    let mount = mount_with(
        &sandbox,
        &format!("builders = {other} {}-linux", std::env::consts::ARCH),
    );
    assert_eq!(version(&mount, "a"), "1");
    mount.wait_for_log(&other);
    mount.wait_for_log("a> building a");
}
