//! What each function of `lib.fileset` promises.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use insta::assert_snapshot;

use super::nixpkgs::Nixpkgs;
use super::{expect_errors, expect_files, fileset};
use crate::harness::{Run, Sandbox};

fn project() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.sh(
        "mkdir -p d/e hollow/inner dd; touch a a. a.tar.gz .gz d/x d/xy d/e/x dd/x; ln -s d link",
    );
    sandbox
}

#[test]
fn sets_are_combined() {
    let table = [
        ("./.", ".gz a a. a.tar.gz d/e/x d/x d/xy dd/x link"),
        ("./d", "d/e/x d/x d/xy"),
        ("./d/x", "d/x"),
        ("./link", "link"),
        ("./hollow", ""),
        ("unions [ ]", ""),
        ("unions [ empty ./d/x ./dd ./d/x ]", "d/x dd/x"),
        ("intersection ./d (unions [ ./a ./d/e ./d/x ])", "d/e/x d/x"),
        ("intersection ./d ./dd", ""),
        ("difference ./d ./d/e", "d/x d/xy"),
        ("difference ./d/x ./.", ""),
        ("difference ./d (difference ./. ./d/xy)", "d/xy"),
        ("union (maybeMissing ./a/b) (maybeMissing ./dd)", "dd/x"),
        (r#"fileFilter (f: f.name == "x") ./d"#, "d/e/x d/x"),
        (r#"fileFilter (f: f.hasExt "gz") ./."#, ".gz a.tar.gz"),
        (
            r#"fileFilter (f: f.hasExt "tar.gz" || f.hasExt "") ./."#,
            "a. a.tar.gz",
        ),
        (
            r#"fileFilter ({ type, ... }: type != "regular") ./."#,
            "link",
        ),
        (r#"fileFilter (f: assert f.name == "a"; true) ./a"#, "a"),
        ("fileFilter (f: false) ./a", ""),
        ("unions (toList ./d/e)", "d/e/x"),
        ("fromSource ./dd", "dd/x"),
        (
            "fromSource (toSource { root = ./.; fileset = ./dd; })",
            "dd/x",
        ),
        (
            "if isFileset ./a && !isFileset ./b && !isFileset 1 then ./a else empty",
            "a",
        ),
    ];
    expect_files(&project(), &table);
}

#[test]
fn filters_are_asked_only_when_the_answer_matters() {
    let table = [
        ("fileFilter (f: abort \"no files\") ./hollow", ""),
        ("union ./dd (fileFilter (f: abort \"all in\") ./dd)", "dd/x"),
        (
            "union (fileFilter (f: assert f.name != \"x\"; false) ./.) (union ./d ./dd)",
            "d/e/x d/x d/xy dd/x",
        ),
        (
            "intersection ./dd (fileFilter (f: assert f.name == \"x\"; true) ./.)",
            "dd/x",
        ),
        (
            "difference empty (fileFilter (f: abort \"none in\") ./.)",
            "",
        ),
        (
            "fromSource (lib.cleanSourceWith { src = ./a; filter = abort \"a file\"; })",
            "a",
        ),
        (
            r#"fromSource (lib.cleanSourceWith {
                 src = ./d;
                 filter = p: t: assert p != toString ./d/e/x; t != "directory";
               })"#,
            "d/x d/xy",
        ),
    ];
    expect_files(&project(), &table);
}

#[test]
fn a_clean_source_drops_what_tools_leave_behind() {
    let sandbox = Sandbox::new();
    sandbox.sh(
        "mkdir .git .jj CVS src; mkfifo pipe; ln -s src result-1; ln -s src link
         touch .git/x .jj/x CVS/x src/CVS src/.git a~ .swp .a.swo a.swp a.o a.so a.so.1 result",
    );
    let inner = "lib.cleanSourceWith { src = ./.; filter = p: t: t != \"regular\"; }";
    let table = [
        (
            "fromSource (lib.cleanSource ./.)",
            "a.so.1 a.swp link result src/CVS",
        ),
        ("fromSource (lib.sources.cleanSource ./a.o)", "a.o"),
        (&format!("fromSource (lib.cleanSource ({inner}))"), "link"),
    ];
    expect_files(&sandbox, &table);
}

#[test]
fn a_wrong_argument_is_named() {
    let table = [
        ("10", 2, "the expression is the integer 10"),
        ("\"/a\"", 2, "without quotes"),
        ("./b", 1, "use `maybeMissing`"),
        ("[ ./a ]", 2, "with `unions`"),
        ("lib.cleanSource ./.", 2, "with `fromSource`"),
        ("./link/x", 1, "through the symbolic link"),
        ("union ./b ./.", 1, "the first argument of `union`"),
        (
            "intersection empty ./b",
            1,
            "the second argument of `intersection`",
        ),
        (
            "difference ./. null",
            2,
            "the second argument of `difference` is null",
        ),
        ("unions [ ./. ./b ]", 1, "element 1 of `unions`"),
        (
            "unions [ maybeMissing ./b ]",
            2,
            "put each call in parentheses",
        ),
        ("unions null", 2, "should be a list"),
        ("union ./a ./a ./a", 2, "an argument too many"),
        ("maybeMissing \"a\"", 2, "`maybeMissing` is the string"),
        (
            "fileFilter null (abort \"unused\")",
            2,
            "should be a function",
        ),
        (
            "fileFilter (f: true) empty",
            2,
            "`intersection set (fileFilter",
        ),
        ("fileFilter (f: true) ./b", 1, "does not exist"),
        ("fileFilter (f: f.name) ./a", 2, "expected a Boolean"),
        ("fileFilter (f: f.size) ./a", 2, "{ hasExt, name, type }"),
        (
            "fileFilter ({ name, type, hasExt }: true) ./a",
            2,
            "`{ name, ... }:`",
        ),
        ("fromSource (lib.cleanSource \"\")", 2, "is the string"),
        ("fromSource ./b", 1, "does not exist"),
        ("unions (toList null)", 2, "the argument of `toList`"),
        ("gitTracked null", 2, "should be a path"),
        ("gitTracked ./a", 1, "needs a directory"),
        ("gitTracked ./.", 1, "not the top of a Git working tree"),
        (
            "gitTrackedWith { recurseSubmodules = 1; } ./.",
            2,
            "should be a Boolean",
        ),
        (
            "gitTrackedWith { shallow = true; } ./.",
            2,
            "unexpected argument `shallow`",
        ),
        ("abort \"on purpose\"", 1, "on purpose"),
    ];
    expect_errors(&project(), &table);
}

#[test]
fn the_root_must_be_a_directory_that_holds_the_base() {
    let sandbox = project();
    let nixpkgs = Nixpkgs::find(&sandbox);
    let hash = |root: &str, set: &str| {
        nixpkgs.as_ref().map(|n| n.assert_agrees(set, root));
        sandbox.turnkey(&["fileset", "hash", "--root", root, "--expr", set])
    };
    let whole = hash("./d", "./d").ok();
    for same in [
        "intersection ./. ./d",
        "difference ./d ./a",
        "union empty ./d",
    ] {
        assert_eq!(hash("./d", same).ok(), whole, "{same}");
    }
    let nothing = hash("./hollow", "./hollow").ok();
    assert_eq!(hash("./hollow", "intersection ./d ./dd").ok(), nothing);
    assert_eq!(hash("./.", "./hollow/inner").ok(), nothing);
    hash("./b", "empty").fails(1, "does not exist");
    hash("./a", "./a").fails(1, "must be a directory");
    hash("./link", "empty").fails(1, "is a symbolic link");
    hash("./d", "./dd").fails(2, "not under the root");
    assert_snapshot!(hash("./d", "difference ./. ./."), @r"
    --- stderr
    error: the file set reaches outside the root: it could contain files in $SANDBOX/repo, which is not under the root $SANDBOX/repo/d
    hint: make $SANDBOX/repo the root, which changes the layout of the result, or narrow the set to the root with `intersection`
    --- exit status 2
    ");
}

#[test]
fn a_trace_shows_the_set_as_a_tree() {
    let sandbox = project();
    sandbox.sh("mkfifo d/pipe");
    let nixpkgs = Nixpkgs::find(&sandbox);
    let trace = |set: &str| {
        let expression = format!("trace ({set}) (traceVal empty)");
        let ours = fileset(&sandbox, "list", &expression).stderr;
        if let Some(nixpkgs) = &nixpkgs {
            assert_eq!(
                ours,
                nixpkgs.evaluate(&format!("toList ({expression})")).stderr
            );
        }
        ours.strip_suffix("trace: (empty)\n").unwrap().to_owned()
    };
    assert_snapshot!(trace("unions [ ./d/e/x ./d/pipe ./d/x ./hollow ./link ]"), @r"
    trace: $SANDBOX/repo
    trace: - d
    trace:   - e (all files in directory)
    trace:   - pipe (unknown)
    trace:   - x (regular)
    trace: - link (symlink)
    ");
    assert_snapshot!(trace("./dd/x"), @"trace: $SANDBOX/repo/dd (all files in directory)");
    assert_eq!(trace("./hollow"), "trace: (empty)\n");
    assert_eq!(trace("fileFilter (f: false) ./."), "trace: (empty)\n");
}

#[test]
fn files_are_listed_relative_to_the_working_directory() {
    let sandbox = project();
    sandbox.write("d/set.nix", "union ./x ../dd");
    assert_eq!(
        sandbox.sh("cd d/e; turnkey fileset list ../set.nix").ok(),
        "../x\n../../dd/x\n"
    );
    assert_eq!(
        sandbox
            .sh("cd /; turnkey --repo ~/../repo fileset list -E ./dd")
            .ok(),
        "dd/x\n"
    );
    assert_snapshot!(sandbox.sh("turnkey fileset list --json d/set.nix; turnkey fileset hash --json d/set.nix"), @r#"
    {"files":["d/x","dd/x"]}
    {"store_path":"/nix/store/HASH-source"}
    "#);
    sandbox.turnkey(&["fileset", "list"]).fails(2, "required");
    sandbox
        .turnkey(&["fileset", "list", "-E", "./.", "d/set.nix"])
        .fails(2, "cannot be used with");
}

#[test]
fn any_name_works_for_a_file_and_for_the_directory_above() {
    let sandbox = Sandbox::new();
    let odd = OsStr::from_bytes(b"caf\xe9 \"#?${x}\n'");
    let top = sandbox.repo().join(odd);
    sandbox.write(top.join(odd).join(odd), "content");
    let run = |arguments: &[&str]| {
        let mut command = sandbox.command("turnkey");
        command.current_dir(&top).arg("fileset").args(arguments);
        command.args([
            "--expr",
            r#"fileFilter (f: builtins.match "caf. .*" f.name != null) ./."#,
        ]);
        command
    };
    let listed = run(&["list", "-0"]).output().unwrap().stdout;
    assert_eq!(
        listed,
        [odd.as_bytes(), b"/", odd.as_bytes(), b"\0"].concat()
    );
    run(&["list", "--json"]).run().fails(1, "is not UTF-8");
    let path = run(&["import"]).run().ok();
    assert_eq!(
        sandbox.read(sandbox.on_disk(path.trim()).join(odd).join(odd)),
        "content"
    );
}
