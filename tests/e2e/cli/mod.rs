//! The commands that start, query and stop a mount.

use crate::harness::{Run, Sandbox};

#[test]
fn the_test_flake_builds_and_can_be_held() {
    let sandbox = Sandbox::new();
    sandbox.flake(&["a"]);
    let (evaluation, build) = (sandbox.hold_evaluation(), sandbox.hold_build("a"));
    let script = "nix eval --raw .#a-cell && nix build --no-link .#a-cell";
    let mut nix = sandbox.command("sh").args(["-c", script]).start();
    evaluation.reached();
    evaluation.release();
    build.reached();
    build.release();
    let built = sandbox.on_disk(&nix.finish().ok());
    assert_eq!(sandbox.read(built.join("version")), "1");
}
