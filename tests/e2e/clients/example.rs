//! A copy of one of the example repositories, and the build tool that it is for.

use std::env;
use std::path::PathBuf;
use std::process::Command;

use crate::harness::{Mount, Output, Run, Sandbox, skip_optional};

/// The tool is on the sandbox's `PATH` under its usual name. Dropping this stops its server.
pub struct Example {
    pub sandbox: Sandbox,
    /// A shell pattern for the files that hold the process ids of the tool's servers.
    pid_files: &'static str,
}

impl Example {
    /// `None` unless the variable that is `tool` in capitals names the program.
    pub fn new(tool: &str, pid_files: &'static str) -> Option<Self> {
        let variable = tool.to_uppercase();
        let Some(program) = env::var_os(&variable) else {
            skip_optional(&format!("{variable} is not set"));
            return None;
        };
        let sandbox = Sandbox::new();
        std::os::unix::fs::symlink(program, sandbox.path("bin").join(tool)).unwrap();
        let source = format!("{}/examples/{tool}/.", env!("CARGO_MANIFEST_DIR"));
        sandbox.command("cp").args(["-r", &source, "."]).run().ok();
        Some(Self { sandbox, pid_files })
    }

    /// Makes `greeting` a Nix cell, whose builds a test can hold or fail, and adds the cell `other`.
    pub fn use_nix(&self) {
        self.sandbox.write("turnkey.toml", "in_place = true\n");
        self.sandbox.flake(&["greeting", "other"]);
        self.set_message("one");
    }

    /// Saves the Nix cell, with the same text in `message` and in `second`.
    pub fn set_message(&self, text: &str) {
        let files = [("message", text), ("second", text)];
        self.sandbox.set_cell("greeting", &files, "");
    }

    pub fn commit(&self) {
        let script = "git init -q && git add -A && git commit -qm first";
        self.sandbox.sh(script).ok();
    }

    pub fn mount(&self, in_place: bool, options: &[&str]) -> Mount<'_> {
        if in_place {
            self.sandbox.mount_in_place(options)
        } else {
            self.sandbox.mount(options)
        }
    }

    /// Where a user works: in the composed view if there is one, and otherwise in the checkout.
    pub fn sources(&self) -> PathBuf {
        let root = self.sandbox.path("view/root");
        if root.exists() {
            root
        } else {
            self.sandbox.repo()
        }
    }

    pub fn shell(&self, script: &str) -> Command {
        let mut shell = self.sandbox.command("sh");
        shell.args(["-ec", script]).current_dir(self.sources());
        shell.envs(env::var_os("JAVA_HOME").map(|home| ("JAVA_HOME", home)));
        shell
    }

    #[track_caller]
    pub fn sh(&self, script: &str) -> Output {
        self.shell(script).run()
    }
}

impl Drop for Example {
    fn drop(&mut self) {
        // A file may outlive its server, and another process may have that id by now.
        self.sandbox.sh(&format!(
            r#"for file in {}; do
                pid=$(cat "$file") && grep -qzxF "HOME=$HOME" "/proc/$pid/environ" && kill "$pid" || :
            done"#,
            self.pid_files
        ));
    }
}
