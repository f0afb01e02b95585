//! Node and npm find their cell, and npm's daily commands work.

use serde_json::json;

use super::project::Project;
use crate::harness::require;

/// What only one of the two trees has: npm's own record, and the links to writable directories.
const NOT_PACKAGES: [&str; 6] = [
    ".package-lock.json",
    ".astro",
    ".cache",
    ".tmp",
    ".vite",
    ".vite-temp",
];

fn publish(project: &Project, name: &str, version: &str, mut manifest: serde_json::Value) {
    manifest["name"] = name.into();
    manifest["version"] = version.into();
    let index = format!("module.exports = '{version}';\n");
    let program = "#!/usr/bin/env node\r\nconsole.log('ran', require('./index.js'));\n";
    let files = [
        ("index.js", &*index),
        ("cli.js", program),
        ("run.sh", "#!/bin/sh\n"),
        (".gitignore", "x\n"),
    ];
    project.registry.publish_npm(manifest, &files);
}

/// An application with a nested version, a scope, an alias, bundles, a program, a script and
/// another platform's package.
fn application(lockfile_version: u8) -> Project {
    require("npm");
    let project = Project::new();
    publish(&project, "greet", "1.0.0", json!({}));
    publish(&project, "greet", "2.0.0", json!({}));
    publish(&project, "helper", "1.0.0", json!({}));
    publish(
        &project,
        "mac",
        "1.0.0",
        json!({ "os": ["darwin"], "dependencies": { "helper": "1" } }),
    );
    publish(
        &project,
        "native",
        "1.0.0",
        json!({ "scripts": { "postinstall": "touch ~/ran" } }),
    );
    let bundler = json!({ "name": "bundler", "version": "1.0.0", "dependencies": { "inner": "1" }, "bundleDependencies": ["inner"] });
    let inner = r#"{ "name": "inner", "version": "1.0.0" }"#;
    project
        .registry
        .publish_npm(bundler, &[("node_modules/inner/package.json", inner)]);
    let tool = json!({ "bin": { "tool": "./cli.js" }, "dependencies": { "greet": "1" } });
    publish(&project, "@own/tool", "1.0.0", tool);
    let manifest = json!({
        "dependencies": { "greet": "2", "@own/tool": "1", "native": "1", "bundler": "1", "old": "npm:greet@1" },
        "bundleDependencies": ["@own/tool"],
        "optionalDependencies": { "mac": "1" },
        "scripts": { "test": "tool && node main.mjs" },
    });
    project.write("package.json", manifest.to_string());
    project.write(
        "main.mjs",
        "import version from 'greet'; console.log(version);\n",
    );
    project
        .sh(&format!(
            "npm install --package-lock-only --lockfile-version {lockfile_version}"
        ))
        .ok();
    project.init();
    project
}

fn assert_like_npm_ci(project: &Project) {
    project
        .sh("git clone -q . ../colleague; cd ../colleague; npm ci --ignore-scripts")
        .ok();
    project.assert_same_tree("node_modules/", "../colleague/node_modules", &NOT_PACKAGES);
}

/// Whether the checkout has that name at all, even as a dangling link.
fn has_node_modules(project: &Project) -> bool {
    let path = project.repo().join("node_modules");
    path.symlink_metadata().is_ok()
}

#[test]
fn an_application_runs_from_a_cell_that_is_what_npm_ci_makes() {
    let project = application(3);
    let mount = project.mount_here();
    mount.wait_for_log("install scripts, which were not run: native@1.0.0");
    let output =
        project.exec("npm test --silent; mkdir node_modules/.cache/tool; git status --porcelain");
    assert_eq!(output.ok(), "ran 1.0.0\n2.0.0\n");
    assert!(!project.path("home/ran").exists());
    assert_like_npm_ci(&project);

    // npm's cache now has the packages, so an empty store needs no network.
    project.take_requests();
    project
        .sh("XDG_DATA_HOME=$HOME/elsewhere turnkey check")
        .ok();
    assert_eq!(project.take_requests(), [""; 0]);
    project.turnkey(&["unmount"]).ok();
    assert!(!has_node_modules(&project));
}

#[test]
fn a_lockfile_of_version_1_gives_the_same_tree() {
    let project = application(1);
    let mount = project.mount_here();
    mount.wait_for_log("install scripts, which were not run: native@1.0.0");
    mount.wait();
    assert_like_npm_ci(&project);
}

#[test]
fn workspaces_follow_npm_install_and_a_branch() {
    require("npm");
    let project = Project::new();
    publish(&project, "greet", "1.0.0", json!({}));
    publish(&project, "greet", "2.0.0", json!({}));
    let top = json!({ "workspaces": ["packages/*"], "dependencies": { "greet": "2" } });
    project.write("web/package.json", top.to_string());
    project.write(
        "web/packages/a/package.json",
        r#"{ "name": "a", "version": "1.0.0" }"#,
    );
    project.write(
        "web/packages/a/index.js",
        "module.exports = require('greet');\n",
    );
    project.sh("cd web; npm install --package-lock-only").ok();
    project.init();
    let output = project.exec(
        "cd web; show() { node -p 'require(\"a\") + \" \" + require(\"greet\")'; }; show
        git checkout -qb next; npm install -w a greet@1 >&2; show; npm ci; git commit -qam next
        git checkout -q main; turnkey wait; show; git status --porcelain
        rm package-lock.json; npm install >&2; git status --porcelain",
    );
    assert_eq!(output.ok(), "2.0.0 2.0.0\n1.0.0 2.0.0\n2.0.0 2.0.0\n");
}

#[test]
fn a_composed_view_has_node_modules_and_the_checkout_does_not() {
    require("node");
    let project = Project::new();
    project.lock_npm(&[("greet", "1.0.0")]);
    project.write(
        "turnkey.toml",
        "[cells.npm]\nlockfile = 'package-lock.json'\n",
    );
    let _mount = project.mount_composed();
    let found = project.exec("node -p 'require.resolve(\"greet\")'").ok();
    assert!(
        found.ends_with("view/external/npm/node_modules/greet/index.js\n"),
        "{found}"
    );
    assert!(!has_node_modules(&project));
}

#[test]
fn an_existing_node_modules_is_kept_and_named() {
    let project = Project::new();
    project.lock_npm(&[("greet", "1.0.0")]);
    project.write("node_modules/mine", "kept");
    assert!(
        project
            .turnkey(&["init"])
            .ok()
            .contains("rm -r node_modules")
    );
    let output = project.exec("cat node_modules/mine");
    assert!(output.stderr.contains("node_modules"), "{output}");
    assert_eq!(output.ok(), "kept");
    assert_eq!(project.exec("cat node_modules/mine; rm -r node_modules; turnkey wait; cat node_modules/greet/*.js").ok(), "kept1.0.0");
}

#[test]
fn a_private_mirror_gets_its_token_and_no_message_shows_it() {
    let project = Project::new();
    project.lock_npm(&[("greet", "1.0.0")]);
    let public =
        "\"resolved\": \"https://registry.npmjs.org/greet/-/greet-1.0.0.tgz\", \"version\"";
    project.write(
        "package-lock.json",
        project
            .read("package-lock.json")
            .replace("\"version\"", public),
    );
    project.write(
        ".npmrc",
        format!(
            "//{}/npm/:_authToken=${{TOKEN}}\r\n",
            project.registry.address
        ),
    );
    project.init();
    project.require_authorization("Bearer s3cret");
    let message = project.sh("TOKEN=wr0ng turnkey check").fails(1, "401");
    assert!(!message.contains("wr0ng"), "{message}");
    project.sh("TOKEN=s3cret turnkey check").ok();
}

#[test]
fn a_package_may_come_from_git_or_from_a_file() {
    require("npm");
    let project = Project::new();
    for name in ["cloned", "packed"] {
        let manifest = json!({ "name": name, "version": "1.0.0" });
        project.write(
            project.path(name).join("package.json"),
            manifest.to_string(),
        );
    }
    project.write("package.json", "{}");
    project.sh(
        "(cd ../cloned; git init -q; git add -A; git commit -qm 1); tar -czf packed.tgz -C .. packed
        npm install --package-lock-only git+file://$(cd ../cloned; pwd) ./packed.tgz",
    ).ok();
    project.init();
    let listing = project.exec("ls node_modules/*/package.json").ok();
    assert_eq!(
        listing,
        "node_modules/cloned/package.json\nnode_modules/packed/package.json\n"
    );
}
