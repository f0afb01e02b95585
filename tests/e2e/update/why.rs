//! `turnkey why CELL`.

use insta::assert_snapshot;

use super::{COMMIT_ALL, flake_of};
use crate::harness::Sandbox;

#[test]
fn why_names_what_was_observed_and_the_change_that_began_the_update() {
    let sandbox = Sandbox::new();
    let value =
        "text (readFile ./link + maybe ./optional + toString (attrNames (readDir ./modules)))";
    sandbox.write("flake.nix", flake_of("", &[("deps", value)]));
    for file in ["deps.toml", "modules/one.nix", "app/main.c"] {
        sandbox.write(file, "1");
    }
    sandbox
        .sh(&format!("ln -s deps.toml link; {COMMIT_ALL}"))
        .ok();
    let unmounted = sandbox.turnkey(&["why", "deps"]).ok();
    assert!(unmounted.contains("not been mounted") && unmounted.contains("deps.toml"));

    let mount = sandbox.mount(&[]);
    sandbox.write("deps.toml", "2");
    mount.wait();
    assert_snapshot!(mount.turnkey(&["why", "deps"]).ok(), @r"
    deps: its last update began with: deps.toml changed
    it depends on:
      content        deps.toml
      absent         flake.lock
      content        flake.nix
      link           link
      listing        modules
      absent         optional
      configuration  turnkey.toml
    ");
    drop(mount);
    let explained = sandbox.turnkey(&["why", "deps", "--json"]).json();
    assert_eq!(explained["cells"]["deps"]["reason"], "deps.toml changed");
    sandbox
        .turnkey(&["why", "dpes"])
        .fails(2, "there is no cell `dpes`");
}

#[test]
fn a_step_of_the_same_name_comes_first() {
    let sandbox = Sandbox::new();
    let config = "cells.api.path = 'api'\n[steps.api]\nrun = 'echo >out'\noutputs = ['out']";
    sandbox.write("turnkey.toml", config);
    sandbox.write("api/file", "");
    assert!(
        sandbox
            .turnkey(&["why", "api"])
            .ok()
            .contains("it would run")
    );
    assert!(
        sandbox
            .turnkey(&["why", "api", "--cell"])
            .ok()
            .contains("tree           api")
    );
}
