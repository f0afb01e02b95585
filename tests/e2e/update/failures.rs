//! Mistakes in the repository: each gives Error and its cause, and the view stays up.

use super::{cell, repository, version};
use crate::harness::{Run, Sandbox};

#[test]
fn a_failed_build_shows_its_log_and_does_not_pass_for_fresh() {
    let sandbox = repository(&["a"]);
    let mount = sandbox.mount(&[]);
    sandbox.set_cell("a", &[], "echo no such crate; exit 3");
    let message = mount.turnkey(&["wait"]).fails(1, "exit code 3");
    assert!(!message.contains('\x1b'));
    assert!(
        cell(&mount, "a")["error"]
            .as_str()
            .unwrap()
            .contains("no such crate")
    );
    assert_eq!(version(&mount, "a"), "1");
    mount
        .cat("external/a/version")
        .env("TURNKEY_ACCESS_POLICY", "strict")
        .run()
        .fails(1, "Input/output error");
    sandbox.set_version("a", "1");
    mount.wait();
}

#[test]
fn a_manifest_that_git_does_not_track_asks_for_git_add() {
    let sandbox = repository(&["a"]);
    sandbox.sh("git init -q; git add .; git commit -qm x").ok();
    let mount = sandbox.mount(&[]);
    sandbox.flake(&["a", "new"]);
    mount
        .turnkey(&["wait"])
        .fails(1, "run `git add new-deps.toml`");
    assert_eq!(cell(&mount, "a")["state"], "Settled");
    sandbox.sh("git add new-deps.toml").ok();
    mount.wait();
    assert_eq!(version(&mount, "new"), "1");
}

#[test]
fn a_syntax_error_leaves_the_sources_usable_for_fixing_it() {
    let sandbox = repository(&["a"]);
    sandbox
        .sh("mv flake.nix good; echo '{ outputs = ' >flake.nix")
        .ok();
    let mount = sandbox.start_mount(&[]);
    mount.turnkey(&["wait"]).fails(1, "syntax error");
    sandbox.sh("cd ../view/root; cp good flake.nix").ok();
    mount.wait();
    assert_eq!(version(&mount, "a"), "1");
}

#[test]
fn what_cannot_be_a_cell_is_named() {
    let sandbox = repository(&["file", "loop", "not valid"]);
    sandbox
        .sh(r#"sed -i 's|cell "not valid" [^;]*|cell "file" ./file-deps.toml|' flake.nix"#)
        .ok();
    sandbox.set_cell("file", &[], "");
    sandbox.set_cell("loop", &[], "ln -s $out/x x");
    sandbox.write(
        "file.nix",
        super::derivation("").replace("mkdir $out; cd $out;", "echo >$out"),
    );
    sandbox.write("text.nix", r#""text""#);
    sandbox.write(
        "turnkey.toml",
        "[cells.file]\nnix = 'file.nix'\n[cells.text]\nnix = 'text.nix'\n[cells.absent]",
    );
    let message = sandbox.turnkey(&["check"]).fails(1, "is a single file");
    for cause in [
        "is a loop",
        "not a valid cell name",
        "must be a derivation",
        "no package `absent-cell`",
    ] {
        assert!(message.contains(cause), "{cause}: {message}");
    }
}

#[test]
fn without_nix_the_error_says_to_install_it() {
    let sandbox = repository(&["a"]);
    if let Some(output) = sandbox.turnkey_without("nix", "check") {
        output.fails(1, "install Nix");
    }
}

#[test]
fn inputs_that_are_unknown_or_circular_are_refused() {
    let sandbox = Sandbox::new();
    for (input, cause) in [("a", "lead back to `a`"), ("zlb", "did you mean `zlib`?")] {
        sandbox.write(
            "turnkey.toml",
            format!("[cells.a]\nnix = 'a.nix'\ninputs = ['{input}']\n[cells.zlib]\npath = 'z'"),
        );
        sandbox.turnkey(&["check"]).fails(2, cause);
    }
}
