//! The flake, its modules, and the backend for machines without FUSE.

mod completions;
mod links;
mod modules;
mod units;

use serde_json::Value;

use crate::harness::{Run, Sandbox, require};

/// Evaluates `body` with `top` bound to this checkout.
#[track_caller]
fn evaluate(sandbox: &Sandbox, body: &str, variables: &[(&str, &str)]) -> Value {
    require("nix");
    let expression = format!(r#"with builtins; let top = /. + getEnv "TOP"; in {body}"#);
    let mut nix = sandbox.command("nix");
    nix.args(["eval", "--impure", "--json", "--expr", &expression]);
    nix.env("TOP", env!("CARGO_MANIFEST_DIR"));
    nix.envs(variables.iter().copied()).run().json()
}
