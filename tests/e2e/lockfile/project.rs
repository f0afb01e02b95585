//! A Git repository whose user has the test's registry as the mirror for every tool.

use std::ops::Deref;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Command;

use serde_json::json;
use sha2::{Digest, Sha512};

use super::registry::{Files, Registry};
use crate::harness::{Mount, Output, Run, Sandbox};

pub struct Project {
    sandbox: Sandbox,
    pub registry: Registry,
}

impl Deref for Project {
    type Target = Sandbox;

    fn deref(&self) -> &Sandbox {
        &self.sandbox
    }
}

impl Project {
    pub fn new() -> Self {
        let (sandbox, registry) = (Sandbox::new(), Registry::start());
        registry.configure(&sandbox.path("home"));
        // rustup's own `cargo` finds no toolchain in another home directory.
        for name in ["cargo", "rustc", "cargo-clippy", "clippy-driver"] {
            let real = Path::new(env!("CARGO")).with_file_name(name);
            symlink(real, sandbox.path("bin").join(name)).unwrap();
        }
        sandbox
            .sh("git init -q -b main; echo target >.gitignore")
            .ok();
        Self { sandbox, registry }
    }

    /// As the sandbox's, with the registry as the proxy for HTTPS. So if a mirror were ignored, the
    /// request would still end on loopback.
    pub fn command(&self, program: &str) -> Command {
        let mut command = self.sandbox.command(program);
        command.env("https_proxy", self.registry.url(""));
        command
    }

    #[track_caller]
    pub fn sh(&self, script: &str) -> Output {
        self.command("sh").args(["-ec", script]).run()
    }

    #[track_caller]
    pub fn turnkey(&self, arguments: &[&str]) -> Output {
        self.command("turnkey").args(arguments).run()
    }

    /// Mounts a composed view. The first update may still be running.
    pub fn mount_composed(&self) -> Mount<'_> {
        let point = self.path("view");
        self.start_mount_with(self.command("turnkey").arg("mount").arg(&point), &point)
    }

    /// Runs `turnkey init` and commits everything.
    pub fn init(&self) {
        self.sh("turnkey init; git add -A; git commit -qm start")
            .ok();
    }

    /// Mounts in place. The first update may still be running.
    pub fn mount_here(&self) -> Mount<'_> {
        let point = self.repo().join(".turnkey/cells");
        self.start_mount_with(self.command("turnkey").arg("mount"), &point)
    }

    /// Runs a shell script under `turnkey exec`.
    #[track_caller]
    pub fn exec(&self, script: &str) -> Output {
        self.command("turnkey")
            .args(["exec", "--", "sh", "-ec", script])
            .run()
    }

    /// The paths that were asked for since the last call.
    pub fn take_requests(&self) -> Vec<String> {
        std::mem::take(&mut self.registry.state.lock().unwrap().requests)
    }

    pub fn require_authorization(&self, header: &str) {
        self.registry.state.lock().unwrap().authorization = Some(header.to_owned());
    }

    /// Asserts that two directories have the same files, links, content and executable bits, apart
    /// from the names in `except`.
    #[track_caller]
    pub fn assert_same_tree(&self, ours: &str, theirs: &str, except: &[&str]) {
        let pruned: String = except
            .iter()
            .map(|name| format!("-name '{name}' -prune -o "))
            .collect();
        let list = |directory: &str| {
            let script = format!(
                "cd {directory}; find . {pruned} -type l -printf '%p -> %l\\n' \
                 -o -type f -exec sha1sum {{}} + -perm -100 -printf '%p is executable\\n' | sort"
            );
            self.sh(&script).ok()
        };
        let expected = list(theirs);
        assert_ne!(expected, "");
        assert_eq!(list(ours), expected);
    }

    /// Publishes an npm package, and gives its entry for a lockfile, without running npm.
    pub fn npm_entry(&self, name: &str, version: &str, files: Files<'_>) -> serde_json::Value {
        self.registry
            .publish_npm(json!({ "name": name, "version": version }), files);
        let state = self.registry.state.lock().unwrap();
        let digest = Sha512::digest(&state.files[&format!("npm/{name}/-/{name}-{version}.tgz")]);
        let integrity = format!("sha512-{}", data_encoding::BASE64.encode(&digest));
        json!({ "version": version, "integrity": integrity })
    }

    /// Writes a `package-lock.json` with these versions, whose `index.js` holds the version.
    pub fn lock_npm(&self, packages: &[(&str, &str)]) {
        let mut lock = json!({ "lockfileVersion": 3, "packages": { "": {} } });
        for (name, version) in packages {
            lock["packages"][format!("node_modules/{name}")] =
                self.npm_entry(name, version, &[("index.js", version)]);
        }
        self.write("package-lock.json", format!("{lock:#}\n"));
    }
}
