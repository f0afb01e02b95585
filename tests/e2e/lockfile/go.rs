//! Go builds from its cell, and its daily commands work.

use super::project::Project;
use crate::harness::require;

const GREET: &str = "example.test/Greet";
/// Tells whether a build used Go's own cache, which is then empty.
const EMPTY_CACHE: &str = "rm -rf ~/go";

fn publish(project: &Project, module: &str, version: &str) {
    let library = format!("package greet\n\nconst Version = \"{version}\"\n");
    project.registry.publish_module(
        module,
        version,
        &[("greet.go", &library), ("run.sh", "#!/bin/sh\n")],
    );
}

/// A module in `directory` that prints `greet.Version`. It imports nothing that takes long to build.
fn add_module(project: &Project, directory: &str, version: &str) {
    require("go");
    publish(project, GREET, version);
    let main = format!(
        "package main\n\nimport greet \"{GREET}\"\n\nfunc main() {{ println(greet.Version) }}\n"
    );
    project.write(format!("{directory}/main.go"), main);
    let module = format!("module app{version}\n\ngo 1.19\n\nrequire {GREET} {version}\n");
    project.write(format!("{directory}/go.mod"), module);
    project.sh(&format!("cd {directory}; go mod tidy")).ok();
}

#[test]
fn a_module_builds_from_a_cell_that_follows_go_get_and_edits() {
    let project = Project::new();
    add_module(&project, ".", "v1.0.0");
    project.init();
    project.take_requests();
    let mount = project.mount_here();
    mount.wait();
    assert_eq!(project.take_requests(), [""; 0], "Go's cache has it all");
    let only_in_a_cache = ["*.zip", "*.lock", "*.info", "list", "lock"];
    project.assert_same_tree(".turnkey/cells/go", "~/go/pkg/mod", &only_in_a_cache);

    publish(&project, GREET, "v1.1.0");
    let library = "'.turnkey/cells/go/example.test/!greet@v1.1.0'";
    let output = project.exec(&format!(
        "{EMPTY_CACHE}; GOPROXY=off go run . 2>&1
        go get {GREET}@v1.1.0; {EMPTY_CACHE}; GOPROXY=off go run . 2>&1
        turnkey edit go >&2; sed -i 's/\"v1.1.0\"/added/' {library}/greet.go
        printf 'package greet\\nconst added = \"edited\"\\n' >{library}/added.go; go run . 2>&1
        turnkey patch go >&2; go run . 2>&1"
    ));
    assert_eq!(output.ok(), "v1.0.0\nv1.1.0\nedited\nedited\n");
}

#[test]
fn each_module_of_a_monorepo_gets_its_cell_and_a_workspace_gets_them_all() {
    let project = Project::new();
    add_module(&project, "one", "v1.0.0");
    add_module(&project, "two", "v1.1.0");
    project.init();
    // The first proxy has nothing, so the second is asked.
    let proxies = format!(
        "{},{}",
        project.registry.url("empty"),
        project.registry.url("go")
    );
    project
        .sh(&format!("{EMPTY_CACHE}; go env -w GOPROXY={proxies}"))
        .ok();
    let output = project.exec(
        "export GOPROXY=off; for module in one two; do (cd $module; go run . 2>&1); done
        go work init one two; go run ./one 2>&1",
    );
    assert_eq!(output.ok(), "v1.0.0\nv1.1.0\nv1.1.0\n");
}

#[test]
fn a_private_module_is_fetched_by_go_itself_and_never_from_the_proxy() {
    let project = Project::new();
    require("go");
    let module = "example.test/private.git";
    project.write(project.path("private/go.mod"), format!("module {module}\n"));
    project.write(project.path("private/p.go"), "package private\n");
    project.write(
        "go.mod",
        format!("module app\n\ngo 1.19\n\nrequire {module} v1.0.0\n"),
    );
    project
        .sh(&format!(
            "(cd ../private; git init -q; git add -A; git commit -qm 1; git tag v1.0.0)
        git config --global url.$PWD/../private.insteadOf https://example.test/private
        git config --global protocol.allow never; git config --global protocol.file.allow always
        go env -w GOPRIVATE=example.test; go mod download {module}; {EMPTY_CACHE}"
        ))
        .ok();
    project.init();
    let listing = project.exec(&format!("ls $TURNKEY_CELLS/go/{module}@v1.0.0"));
    assert_eq!(listing.ok(), "go.mod\np.go\n");
    assert_eq!(project.take_requests(), [""; 0]);
}
