//! `gitTracked`.

use super::{expect_files, files, fileset};
use crate::harness::{Run, Sandbox, require};

const TRACKED: &str = "gitTracked ./.";
const RECURSIVE: &str = "gitTrackedWith { recurseSubmodules = true; } ./.";

/// A repository that `script` fills, with `origin` beside it to clone.
fn repository(script: &str) -> Sandbox {
    require("git");
    let sandbox = Sandbox::new();
    let origin = "git config --global protocol.file.allow always; git init -q ../origin
        (cd ../origin; mkdir d; touch a d/b; git add .; git commit -qm 1; git commit -qm 2 --allow-empty)";
    sandbox.sh(&format!("{origin}\n{script}")).ok();
    sandbox
}

#[test]
fn the_index_decides_what_is_tracked() {
    let sandbox = repository(
        "git clone -q ../origin .; echo '*.log' >.gitignore; touch staged untracked a.log b.log gone
         ln -s d link; git add staged link gone; git add -f a.log; rm gone; git rm -q --cached a",
    );
    let table = [
        (TRACKED, "a.log d/b link staged"),
        ("intersection ./d (gitTracked ./.)", "d/b"),
        (
            "difference (difference ./. ./.git) (gitTrackedWith { } ./.)",
            ".gitignore a b.log untracked",
        ),
    ];
    expect_files(&sandbox, &table);
    fileset(&sandbox, "list", "gitTracked ./d").fails(1, "intersection ./part (gitTracked ./.)");

    sandbox.sh("rm staged; mkdir staged; touch staged/new").ok();
    assert_eq!(files(&sandbox, TRACKED), "a.log d/b link");
}

#[test]
fn a_shallow_clone_and_a_worktree_work() {
    for script in [
        r#"git clone -q --depth 1 "file://$PWD/../origin" ."#,
        "git -C ../origin worktree add -q ../repo",
    ] {
        let sandbox = repository(&format!("{script}; touch untracked"));
        expect_files(&sandbox, &[(TRACKED, "a d/b"), (RECURSIVE, "a d/b")]);
    }
}

#[test]
fn submodules_are_included_on_request() {
    let sandbox = repository(
        r#"git init -q; git submodule -q add "$PWD/../origin" sub; git commit -qm 1
           cd sub; git submodule -q add "$PWD/../../origin" inner; touch untracked; cd ..
           touch top; git add top"#,
    );
    let all = ".gitmodules sub/.gitmodules sub/a sub/d/b sub/inner/a sub/inner/d/b top";
    let table = [
        (TRACKED, ".gitmodules top"),
        (RECURSIVE, all),
        ("gitTracked ./sub", "sub/.gitmodules sub/a sub/d/b"),
    ];
    expect_files(&sandbox, &table);
    sandbox.sh("git submodule -q deinit -f sub").ok();
    assert_eq!(files(&sandbox, RECURSIVE), ".gitmodules top");
}

#[test]
fn export_ignore_counts_as_it_does_in_nix() {
    let sandbox = repository(
        "git clone -q ../origin .; printf '/a export-ignore\\nd/ export-ignore\\n' >.gitattributes
         git add .; git commit -qm 3",
    );
    expect_files(
        &sandbox,
        &[
            (TRACKED, ".gitattributes"),
            (RECURSIVE, ".gitattributes a d/b"),
        ],
    );
}

#[test]
fn another_repository_never_answers() {
    let sandbox = repository("git init -q; mkdir -p broken/.git; touch own; git add own");
    let mut in_hook = sandbox.command("turnkey");
    in_hook.env("GIT_DIR", sandbox.path("origin/.git"));
    assert_eq!(
        in_hook.args(["fileset", "list", "-E", TRACKED]).run().ok(),
        "own\n"
    );
    fileset(&sandbox, "list", "gitTracked ./broken").fails(1, "not a git repository");
}
