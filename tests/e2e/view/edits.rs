//! `edit`, `patch` and `reset`.

use std::ffi::OsStr;
use std::fs;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;

use serde_json::json;

use super::{CACHES, View, errno, names, plain, text, with_cells};
use crate::harness::{Output, Run, Sandbox};

fn with_files() -> Sandbox {
    let sandbox = with_cells(&["dep"]);
    let files = [("a", "a\n"), ("d/b", "b\n"), ("d/c", "c\n"), ("e", "e\n")];
    sandbox.set_cell("dep", &files, "ln -s a link");
    sandbox
}

fn in_cell(sandbox: &Sandbox, script: &str) -> Output {
    sandbox.sh(&format!("cd ../view/external/dep; {script}"))
}

const PICTURE: &str = r"find . -type l -printf '%p -> %l\n' | sort
    for file in $(find . -type f | sort); do
        printf '%s%s: ' $file $(find $file -perm -100 -printf +x); od -An -c $file | tr -d ' '
    done";

#[test]
fn every_kind_of_edit_becomes_a_patch_that_git_accepts_and_the_view_stays_the_same() {
    for cache in CACHES {
        let sandbox = with_files();
        let view = View::new(&sandbox, &[cache]);
        sandbox.sh("cp -r ../view/external/dep ../pristine").ok();
        view.turnkey(&["edit", "dep"]).ok();
        let edits = r"echo more >>a; rm e; mv d moved; mkdir new; printf '\0\1' >new/binary
            echo saved >moved/.b.swp; mv moved/.b.swp moved/b; chmod +x moved/c; ln -sfn moved link";
        in_cell(&sandbox, edits).ok();
        let edited = in_cell(&sandbox, PICTURE).ok();
        insta::allow_duplicates!(insta::assert_snapshot!(edited, @r"
        ./link -> moved
        ./a: a\nmore\n
        ./moved/b: saved\n
        ./moved/c+x: c\n
        ./new/binary: \0001
        "));
        assert_eq!(sandbox.read(".turnkey/edits/dep/a"), "a\nmore\n");

        let patch = view.turnkey(&["patch", "dep"]).ok();
        assert_eq!(patch, ".turnkey/patches/dep/0001.patch\n");
        assert_eq!(in_cell(&sandbox, PICTURE).ok(), edited);
        assert!(names(sandbox.repo().join(".turnkey/edits")).is_empty());
        let refusal = errno(fs::create_dir(view.path("external/dep/x")));
        assert_eq!(refusal, libc::EROFS);
        let apply = format!("cd ../pristine; chmod -R u+w .; git apply ../repo/{patch} {PICTURE}");
        assert_eq!(sandbox.sh(&apply).ok(), edited);
    }
}

#[test]
fn a_second_patch_applies_after_the_first_whatever_that_is_called() {
    let sandbox = with_files();
    let view = View::new(&sandbox, &[]);
    let patch = |line: &str| {
        view.turnkey(&["edit", "dep"]).ok();
        in_cell(&sandbox, &format!("echo {line} >>a")).ok();
        view.turnkey(&["patch", "dep", "--json"]).json()["patch"].take()
    };
    patch("1");
    assert_eq!(patch("2"), ".turnkey/patches/dep/0002.patch");
    sandbox
        .sh("cd .turnkey/patches/dep; mv 0002.patch fix.patch")
        .ok();
    assert_eq!(patch("3"), ".turnkey/patches/dep/fix_1.patch");
    assert_eq!(text(view.path("external/dep/a")), "a\n1\n2\n3\n");
}

#[test]
fn reset_brings_the_cell_back_with_mtimes_that_make_notices_even_after_a_restart() {
    let sandbox = with_files();
    sandbox.write("Makefile", "out: ../view/external/dep/a\n\t@cp $< $@\n");
    let stat = || in_cell(&sandbox, "stat -c '%i %y' e").ok();
    let (before, untouched);
    {
        let view = View::new(&sandbox, &[]);
        (before, untouched) = (in_cell(&sandbox, PICTURE).ok(), stat());
        view.turnkey(&["edit", "dep"]).ok();
        in_cell(&sandbox, "echo edited >a; rm -r d; echo new >f").ok();
        assert_eq!(sandbox.sh("make; cat out").ok(), "edited\n");
        assert_eq!(view.turnkey(&["reset", "dep"]).ok(), "files reset: 4\n");
        assert_eq!(in_cell(&sandbox, PICTURE).ok(), before);
        assert_eq!(view.status()["generation"], 1);
    }
    let _view = View::new(&sandbox, &[]);
    assert_eq!(sandbox.sh("make; cat out").ok(), "a\n");
    assert_eq!(stat(), untouched);
}

#[test]
fn edits_outlast_a_restart_and_an_update_and_a_conflict_is_named() {
    let sandbox = with_files();
    {
        let view = View::new(&sandbox, &[]);
        view.turnkey(&["edit", "dep"]).ok();
        in_cell(&sandbox, "echo mine >a; rm d/b; echo also >e").ok();
    }
    let view = View::new(&sandbox, &[]);
    assert_eq!(view.status()["editing"], json!(["dep"]));
    assert_eq!(view.status()["conflicts"], json!({}));
    let files = [
        ("a", "theirs\n"),
        ("d/b", "b\n"),
        ("d/c", "2\n"),
        ("e", "e\n"),
    ];
    sandbox.set_cell("dep", &files, "");
    view.wait();
    assert_eq!(in_cell(&sandbox, "cat a d/* e").ok(), "mine\n2\nalso\n");
    assert_eq!(view.status()["conflicts"], json!({ "dep": ["a"] }));
    assert!(view.turnkey(&["status"]).ok().contains("dep/a was edited"));

    view.turnkey(&["patch", "dep"]).fails(1, "patch --force");
    view.turnkey(&["patch", "--force", "dep"]).ok();
    assert_eq!(in_cell(&sandbox, "cat a d/* e").ok(), "mine\n2\nalso\n");
    assert_eq!(view.status()["conflicts"], json!({}));
}

#[test]
fn a_patch_that_fails_the_cell_is_taken_back_and_no_edit_is_lost() {
    let sandbox = plain();
    sandbox.write("turnkey.toml", "[cells.dep]\npath = 'tree'");
    sandbox.write("tree/a", "a");
    let view = View::new(&sandbox, &[]);
    view.turnkey(&["edit", "dep"]).ok();
    in_cell(&sandbox, "echo kept >a; ln -s ../../../far away").ok();
    let message = view.turnkey(&["patch", "dep"]).fails(1, "edits were kept");
    assert!(message.contains("away"), "{message}");
    assert!(names(sandbox.repo().join(".turnkey/patches/dep")).is_empty());
    view.wait();
    assert_eq!(text(view.path("external/dep/a")), "kept\n");
}

#[test]
fn an_edit_made_while_its_patch_is_being_built_is_kept() {
    let sandbox = with_files();
    // Patching `dep` changes an input of `user`, whose evaluation can be held.
    sandbox.write(
        "turnkey.toml",
        "[cells.user]\nnix = 'user.nix'\ninputs = ['dep']",
    );
    let user = r#"{ dep }: derivation { name = "user"; system = builtins.currentSystem; inherit dep;
        builder = "/bin/sh"; args = [ "-c" "/bin/mkdir $out" ]; }"#;
    sandbox.write("user.nix", user);
    let view = View::new(&sandbox, &["--policy=lenient"]);
    view.turnkey(&["edit", "dep"]).ok();
    in_cell(&sandbox, "echo first >a").ok();
    let hold = sandbox.hold_evaluation();
    let mut patch = sandbox.command("turnkey").args(["patch", "dep"]).start();
    hold.reached();
    in_cell(&sandbox, "echo second >>a").ok();
    hold.release();
    patch.finish().fails(1, "edits were kept");
    assert_eq!(text(view.path("external/dep/a")), "first\nsecond\n");
    assert_eq!(view.status()["editing"], serde_json::json!(["dep"]));
}

#[test]
fn what_cannot_be_edited_is_refused_with_a_remedy() {
    let sandbox = with_cells(&["dep", "toolchain-profile"]);
    {
        let view = View::new(&sandbox, &[]);
        view.turnkey(&["edit", "dip"])
            .fails(2, "did you mean `dep`");
        view.turnkey(&["edit", "toolchain-profile"])
            .fails(2, "only links");
        view.turnkey(&["patch", "dep"])
            .fails(1, "run `turnkey edit dep`");
        assert_eq!(view.turnkey(&["reset", "dep"]).ok(), "files reset: 0\n");
        view.turnkey(&["edit", "dep"]).ok();
        view.turnkey(&["exec", "--hold", "--", "turnkey", "reset", "dep"])
            .fails(1, "holding this mount");
        let nothing = view.turnkey(&["patch", "dep", "--json"]).json();
        assert_eq!(
            nothing,
            json!({ "files": 0, "patch": null, "directories": [] })
        );
    }
    sandbox.write(".turnkey/edits/dep/version", "mine");
    let links = sandbox.mount(&["--backend=links"]);
    links.wait_for_log("`dep` has edits");
    links.turnkey(&["edit", "dep"]).fails(2, "no edit layer");
}

fn editing_a_tree(sandbox: &Sandbox) -> View<'_> {
    sandbox.write("turnkey.toml", "[cells.dep]\npath = 'tree'");
    for path in ["a", "d/b", "d/c", "one/file"] {
        sandbox.write(format!("tree/{path}"), "old");
    }
    let view = View::new(sandbox, &[]);
    view.turnkey(&["edit", "dep"]).ok();
    view
}

#[test]
fn edits_that_are_deleted_beside_the_view_end_and_never_become_a_patch() {
    let sandbox = plain();
    let view = editing_a_tree(&sandbox);
    in_cell(&sandbox, "echo mine >a; mv one b; ls b").ok();
    in_cell(&sandbox, "mkfifo pipe").fails(1, "Operation not permitted");
    sandbox.sh("rm -r .turnkey").ok();
    view.turnkey(&["patch", "dep"]).fails(1, "not being edited");
    assert_eq!(
        in_cell(&sandbox, "test ! -e b; echo *; cat a").ok(),
        "a d one\nold"
    );
}

#[test]
fn edits_that_come_back_during_an_update_are_kept() {
    let sandbox = with_files();
    let view = View::new(&sandbox, &[]);
    view.turnkey(&["edit", "dep"]).ok();
    in_cell(&sandbox, "echo mine >a").ok();
    let evaluation = sandbox.hold_evaluation();
    sandbox
        .sh("mv .turnkey ../stash; echo >>dep-deps.toml")
        .ok();
    evaluation.reached();
    sandbox.sh("mv ../stash .turnkey").ok();
    evaluation.release();
    view.turnkey(&["edit", "dep"]).ok();
    view.wait();
    assert_eq!(text(view.path("external/dep/a")), "mine\n");

    sandbox
        .sh("mv .turnkey ../stash; turnkey wait; turnkey reset dep; mv ../stash .turnkey")
        .ok();
    view.turnkey(&["reset", "dep"]).ok();
    assert!(names(sandbox.repo().join(".turnkey/edits")).is_empty());
}

#[test]
fn a_write_after_the_patch_fails_and_a_lost_directory_is_named() {
    let sandbox = plain();
    let view = editing_a_tree(&sandbox);
    let open = fs::File::options()
        .append(true)
        .open(view.path("external/dep/a"));
    let mut file = open.unwrap();
    file.write_all(b"er").unwrap();
    in_cell(&sandbox, "rm one/file").ok();
    let patch = view.turnkey(&["patch", "dep"]);
    assert!(patch.stderr.contains("empty directory \"one\""), "{patch}");
    assert_eq!(errno(file.write_all(b"lost")), libc::EROFS);
    assert_eq!(text(view.path("external/dep/a")), "older");
}

#[test]
fn only_the_updated_file_of_a_renamed_directory_conflicts_and_a_rollback_refuses_a_patch() {
    let sandbox = plain();
    let view = editing_a_tree(&sandbox);
    in_cell(&sandbox, "mv d moved").ok();
    sandbox.write("tree/d/c", "new");
    view.wait();
    assert_eq!(view.status()["conflicts"], json!({ "dep": ["d/c"] }));
    view.turnkey(&["rollback"]).ok();
    view.turnkey(&["patch", "dep"])
        .fails(1, "a rollback stands");
    assert_eq!(view.status()["generation"], 1);
}

#[test]
fn odd_names_work_in_root_and_in_edits_under_an_odd_mount_point() {
    let odd = OsStr::from_bytes(b"a b\n'\"#?${x}%41\\\xff");
    let sandbox = with_files();
    let point = sandbox.path(odd);
    let view = View::guard(
        sandbox.start_mount_with(sandbox.command("turnkey").arg("mount").arg(&point), &point),
    );
    view.wait();
    view.turnkey(&["edit", "dep"]).ok();
    for top in ["root", "external/dep"] {
        let directory = view.path(top).join(odd);
        fs::create_dir(&directory).unwrap();
        fs::write(directory.join(odd), top).unwrap();
    }
    fs::rename(
        view.path("external/dep/a"),
        view.path("external/dep/d").join(odd),
    )
    .unwrap();
    view.turnkey(&["patch", "dep"]).ok();
    assert_eq!(text(sandbox.repo().join(odd).join(odd)), "root");
    assert_eq!(
        text(view.path("external/dep").join(odd).join(odd)),
        "external/dep"
    );
    assert_eq!(text(view.path("external/dep/d").join(odd)), "a\n");
}
