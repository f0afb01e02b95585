//! Cargo builds from its cell, and its daily commands work.

use super::project::Project;

const CELL: &str = ".turnkey/cells/crates";

fn publish(project: &Project, name: &str, version: &str) {
    let library = format!("pub const VERSION: &str = \"{version}\";\n");
    let files = [
        ("src/lib.rs", &*library),
        ("tool.sh", "#!/bin/sh\n"),
        (".gitignore", "x\n"),
    ];
    project.registry.publish_crate(name, version, &files);
}

/// An application that prints `greet::VERSION`.
fn application(dependencies: &str) -> Project {
    let project = Project::new();
    publish(&project, "greet", "1.0.0");
    publish(&project, "other", "1.0.0");
    let package = "[package]\nname = 'app'\nversion = '0.1.0'\nedition = '2021'";
    project.write(
        "Cargo.toml",
        format!("{package}\n[dependencies]\n{dependencies}\n"),
    );
    project.write(
        "src/main.rs",
        "fn main() { println!(\"{}\", greet::VERSION); }\n",
    );
    project
}

#[test]
fn a_project_builds_from_a_cell_that_is_what_cargo_vendor_makes() {
    let project = application("greet = '1'\nother = '1'");
    project.write(".cargo/config.toml", "[alias]\ngo = 'run -q'\n");
    project.sh("cargo generate-lockfile").ok();
    project.init();
    assert_eq!(project.exec("cargo go").ok(), "1.0.0\n");
    assert_eq!(project.sh("git status --porcelain").ok(), "");
    assert!(
        !project.path("home/.cargo/registry/src").exists(),
        "Cargo unpacked a crate itself"
    );

    // A colleague without turnkey builds as before.
    project
        .sh("cargo vendor --respect-source-config --versioned-dirs ../vendor")
        .ok();
    let mount = project.mount_here();
    mount.wait();
    project.assert_same_tree(CELL, "../vendor", &[".cargo-checksum.json"]);

    // Cargo's cache now has the crates, so an empty store needs no network.
    project.take_requests();
    project
        .sh("XDG_DATA_HOME=$HOME/elsewhere turnkey check")
        .ok();
    assert_eq!(project.take_requests(), [""; 0]);
}

#[test]
fn the_cell_follows_cargo_add_an_edited_manifest_and_a_branch() {
    let project = application("greet = '1'");
    project.sh("cargo generate-lockfile").ok();
    project.init();
    publish(&project, "greet", "2.0.0");
    let _mount = project.mount_here();
    let output = project.exec(
        "git checkout -qb next; cargo add -q other; ls $TURNKEY_CELLS/crates
        sed -i \"s/^greet.*/greet = '2'/\" Cargo.toml; cargo run -q; git commit -qam next
        git checkout -q main; cargo run -q",
    );
    assert_eq!(output.ok(), "greet-1.0.0\nother-1.0.0\n2.0.0\n1.0.0\n");
    assert!(
        !project.path("home/.cargo/registry/src").exists(),
        "Cargo unpacked a crate itself"
    );
}

#[test]
fn an_edit_or_a_patch_rebuilds_that_crate() {
    let project = application("greet = '1'\nother = '1'");
    project.sh("cargo generate-lockfile").ok();
    project.init();
    let _mount = project.mount_here();
    let library = format!("{CELL}/greet-1.0.0/src/lib.rs");
    let first = format!(
        "cargo run -q; turnkey edit crates >&2; sed -i s/1.0.0/edit1/ {library}; cargo run -q"
    );
    assert_eq!(project.exec(&first).ok(), "1.0.0\nedit1\n");

    let second = project.exec(&format!("sed -i s/edit1/edit2/ {library}; cargo run"));
    assert!(!second.stderr.contains("Compiling other"), "{second}");
    assert_eq!(second.ok(), "edit2\n");

    let patched = "turnkey patch crates >&2; cargo run -q; rm -r .turnkey/patches; turnkey wait; cargo run -q";
    assert_eq!(project.exec(patched).ok(), "edit2\n1.0.0\n");
}

#[test]
fn an_external_subcommand_uses_the_cell_in_a_composed_view() {
    let project = application("greet = '1'");
    project.sh("cargo generate-lockfile").ok();
    project.write("turnkey.toml", "[cells.crates]\nlockfile = 'Cargo.lock'\n");
    project.script(
        project.path("bin/cargo-where"),
        "exec $CARGO metadata --format-version 1",
    );
    let _mount = project.mount_composed();
    let metadata = project.exec("cargo where").ok();
    assert!(
        metadata.contains("view/external/crates/greet-1.0.0/Cargo.toml"),
        "{metadata}"
    );
}

#[test]
fn a_git_dependency_may_be_a_member_of_a_workspace() {
    let project = application("");
    let upstream = project.path("upstream");
    for (path, text) in [
        (
            "Cargo.toml",
            "[workspace]\nmembers = ['greet', 'base']\npackage.version = '0.3.0'\ndependencies.base.path = 'base'",
        ),
        (
            "greet/Cargo.toml",
            "[package]\nname = 'greet'\nversion.workspace = true\nedition = '2021'\n[dependencies]\nbase.workspace = true",
        ),
        ("greet/src/lib.rs", "pub use base::VERSION;"),
        (
            "base/Cargo.toml",
            "[package]\nname = 'base'\nversion.workspace = true",
        ),
        (
            "base/src/lib.rs",
            "pub const VERSION: &str = include_str!(\"../note\");",
        ),
        ("note", "first"),
    ] {
        project.write(upstream.join(path), text);
    }
    project.sh("cd ../upstream; ln -s ../note base/note; git init -q -b main; git add -A; git commit -qm 1").ok();
    project
        .sh(&format!(
            "cargo add greet --git file://{} --branch main",
            upstream.display()
        ))
        .ok();
    project.init();
    let output = project.exec(
        "rm -rf ~/.cargo/git; cargo run -q; test ! -e ~/.cargo/git/checkouts
        (cd ../upstream; printf second >note; git commit -qam 2); cargo update -q; cargo run -q",
    );
    assert_eq!(output.ok(), "first\nsecond\n");
}

#[test]
fn a_private_registry_gets_its_token() {
    let project = application("greet = { version = '1', registry = 'own' }");
    let (index, crates) = (
        project.registry.url("index/"),
        project.registry.url("crates"),
    );
    let config =
        serde_json::json!({ "dl": crates + "/{crate}/{version}/download", "auth-required": true });
    project
        .registry
        .put("index/config.json", config.to_string());
    project.require_authorization("s3cret");
    let registry = format!(
        "[registries.own]\nindex = 'sparse+{index}'\ncredential-provider = 'cargo:token'\n"
    );
    project.write(project.path("home/.cargo/config.toml"), registry);
    project
        .sh("CARGO_REGISTRIES_OWN_TOKEN=s3cret cargo generate-lockfile")
        .ok();
    project.init();
    project.turnkey(&["check"]).fails(1, "cargo login");
    project.write(
        project.path("home/.cargo/credentials.toml"),
        "[registries.own]\ntoken = 's3cret'\n",
    );
    assert_eq!(project.exec("cargo run -q").ok(), "1.0.0\n");
}

#[test]
fn a_lockfile_of_version_1_with_crlf_and_a_byte_order_mark_works() {
    let project = application("greet = '1'");
    let checksum = project
        .sh("cargo generate-lockfile; sed -n 's/^checksum = //p' Cargo.lock")
        .ok();
    let source = "registry+https://github.com/rust-lang/crates.io-index";
    let lock = format!(
        "\u{feff}[[package]]\nname = \"greet\"\nversion = \"1.0.0\"\nsource = \"{source}\"\n\n\
         [metadata]\n\"checksum greet 1.0.0 ({source})\" = {checksum}"
    );
    project.write("Cargo.lock", lock.replace('\n', "\r\n"));
    project.init();
    assert_eq!(
        project.exec("ls $TURNKEY_CELLS/crates").ok(),
        "greet-1.0.0\n"
    );
}
