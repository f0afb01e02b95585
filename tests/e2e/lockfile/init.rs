//! `turnkey init` declares a repository's lockfiles, and keeps what is already there.

use super::project::Project;

#[test]
fn a_monorepo_gets_a_cell_for_each_of_its_own_lockfiles() {
    let project = Project::new();
    project.write(".gitignore", "/Cargo.lock\nbuild\n");
    for path in [
        "Cargo.lock",
        "services/api/go.sum",
        "it's \"web\"/package-lock.json",
        "ml/uv.lock",
        "ml/pylock.toml",
        "build/Cargo.lock",
        "services/api/testdata/go.sum",
        "ml/node_modules/a/package-lock.json",
        "yarn.lock",
    ] {
        project.write(path, "");
    }
    insta::assert_snapshot!(project.sh("cd services/api; turnkey init; turnkey init | head -1; cat ../../turnkey.toml"), @r#"
    wrote $SANDBOX/repo/turnkey.toml
      crates           Cargo.lock
      it-s-web-npm     it's "web"/package-lock.json
      ml-python        ml/uv.lock
      services-api-go  services/api/go.sum
    next: turnkey exec -- go build ./...
    $SANDBOX/repo/turnkey.toml is up to date
    in_place = true

    [cells.crates]
    lockfile = "Cargo.lock"

    [cells.it-s-web-npm]
    lockfile = """it's "web"/package-lock.json"""

    [cells.ml-python]
    lockfile = "ml/uv.lock"

    [cells.services-api-go]
    lockfile = "services/api/go.sum"
    "#);
}

#[test]
fn what_the_file_and_the_flake_already_have_is_kept() {
    let project = Project::new();
    let own = "# Ours\r\nin_place = false\r\n[cells.rust]\r\nlockfile = './Cargo.lock'\r\n[cells.npm]\r\npath = 'x'";
    project.write("turnkey.toml", own);
    project.write(
        "flake.nix",
        "{ outputs = _: { packages.x86_64-linux.go-cell = 1; }; }",
    );
    for path in ["Cargo.lock", "go.sum", "package-lock.json", "MODULE.bazel"] {
        project.write(path, "");
    }
    let report = project.turnkey(&["init", "--json"]).json();
    assert_eq!(report["next"], "turnkey exec -- bazel build //...");
    assert!(
        report["notes"].to_string().contains("found a flake"),
        "{report}"
    );
    let added = "\r\n\r\n[cells.go-2]\r\nlockfile = \"go.sum\"\r\n\r\n[cells.npm-2]\r\nlockfile = \"package-lock.json\"\r\n";
    assert_eq!(project.read("turnkey.toml"), format!("{own}{added}"));
}

#[test]
fn a_project_outside_git_with_no_lockfile_is_told_how_to_get_one() {
    let project = Project::new();
    project.write("package.json", "{}");
    project.sh("rm -rf .git").ok();
    insta::assert_snapshot!(project.turnkey(&["init"]), @r"
    wrote $SANDBOX/repo/turnkey.toml
    note: package.json gives no cell: `npm install --package-lock-only` writes a package-lock.json
    next: add a lockfile and run `turnkey init` again
    ");
    project.write("web/package-lock.json", "");
    assert!(
        project
            .turnkey(&["init"])
            .ok()
            .ends_with("next: cd web && turnkey exec -- npm test\n")
    );
}

#[test]
fn a_file_that_cannot_be_extended_is_left_alone() {
    let project = Project::new();
    project.write("go.sum", "");
    for (text, cause) in [
        ("layout = ", "line 1"),
        ("cells = { a = { path = 'x' } }\n", "[cells.go]"),
    ] {
        project.write("turnkey.toml", text);
        project.turnkey(&["init"]).fails(2, cause);
        assert_eq!(project.read("turnkey.toml"), text);
    }
}
