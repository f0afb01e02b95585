//! `turnkey fileset`, and the `composition::fileset` module.

mod bad_input;
mod behaviours;
mod cases;
mod differential;
mod git;
mod import;
mod language;
mod laws;
mod laziness;
mod mounts;
mod nixpkgs;

use crate::harness::{Output, Sandbox};
use nixpkgs::Nixpkgs;

fn fileset(sandbox: &Sandbox, action: &str, expression: &str) -> Output {
    sandbox.turnkey(&["fileset", action, "--expr", expression])
}

/// The set's files, separated by spaces.
#[track_caller]
fn files(sandbox: &Sandbox, expression: &str) -> String {
    let output = fileset(sandbox, "list", expression);
    assert_eq!(output.code, 0, "{expression}\n{output}");
    output.stdout.lines().collect::<Vec<_>>().join(" ")
}

/// Checks each expression's files, and has the real library agree where it is at hand.
#[track_caller]
fn expect_files(sandbox: &Sandbox, table: &[(&str, &str)]) {
    let nixpkgs = Nixpkgs::find(sandbox);
    for (expression, expected) in table {
        assert_eq!(files(sandbox, expression), *expected, "{expression}");
        if let Some(nixpkgs) = &nixpkgs {
            nixpkgs.assert_agrees(expression, "./.");
        }
    }
}

/// Checks each expression's error, and has the real library fail too where it is at hand.
#[track_caller]
fn expect_errors(sandbox: &Sandbox, table: &[(&str, i32, &str)]) {
    let nixpkgs = Nixpkgs::find(sandbox);
    for (expression, status, message) in table {
        fileset(sandbox, "hash", expression).fails(*status, message);
        if let Some(nixpkgs) = &nixpkgs {
            nixpkgs.assert_agrees(expression, "./.");
        }
    }
}
