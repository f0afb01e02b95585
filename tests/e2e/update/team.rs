//! Building elsewhere. A second local store stands for the other machine.

use super::{flake_of, mount_with, version};
use crate::harness::Sandbox;

/// Leaves only another machine to build.
const NO_JOBS: &str = "max-jobs = 0";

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
        &format!("{NO_JOBS}\nsubstituters = {cache}\nrequire-sigs = false"),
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
        &format!(
            "{NO_JOBS}\nbuilders = {other} {}-linux",
            std::env::consts::ARCH
        ),
    );
    assert_eq!(version(&mount, "a"), "1");
    mount.wait_for_log(&other);
    mount.wait_for_log("a> building a");
}

#[test]
fn the_cache_that_a_flake_names_is_used_once_that_is_accepted() {
    let sandbox = Sandbox::with_private_store();
    let other = sandbox.path("other");
    let cache = format!("file://{}", sandbox.path("cache").display());
    let head = format!(r#"nixConfig.extra-substituters = [ "{cache}" ];"#);
    let cells = [("a", r#"text "1""#), ("b", r#"text "2""#)];
    sandbox.write("flake.nix", flake_of(&head, &cells));
    let push = format!("nix copy --store {other:?} --to {cache} .#a-cell .#b-cell");
    sandbox.sh(&push).ok();
    let settings = format!("{NO_JOBS}\nrequire-sigs = false");
    let unaccepted = format!(
        r#"NIX_CONFIG="$NIX_CONFIG
{settings}" turnkey check"#
    );
    sandbox.sh(&unaccepted).fails(1, "the check failed");

    let mount = mount_with(&sandbox, &format!("{settings}\naccept-flake-config = true"));
    assert_eq!([version(&mount, "a"), version(&mount, "b")], ["1", "2"]);
}
