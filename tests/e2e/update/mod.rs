//! The update loop, with real Nix behind a real mount.

mod cells;
mod check;
mod failures;
mod groups;
mod history;
mod inputs;
mod saves;
mod steps;
mod team;
mod trouble;
mod watching;

use std::fs;

use serde_json::Value;

use crate::harness::{Mount, Sandbox, which};

/// A repository whose flake has these cells, each with a file `version` that holds `1`.
fn repository(cells: &[&str]) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.flake(cells);
    sandbox
}

fn version(mount: &Mount, cell: &str) -> String {
    mount.read(format!("external/{cell}/version"))
}

fn cell(mount: &Mount, name: &str) -> Value {
    mount.status()["cells"][name].take()
}

fn generation(mount: &Mount) -> u64 {
    mount.status()["generation"].as_u64().unwrap()
}

/// A Nix expression for a cell that `script` fills. It may use `${...}`.
fn derivation(script: &str) -> String {
    format!(
        r#"derivation {{ name = "cell"; system = "{}-linux"; builder = "/bin/sh"; PATH = "/bin:/usr/bin";
          args = [ "-ec" ''mkdir $out; cd $out; {script}'' ]; }}"#,
        std::env::consts::ARCH
    )
}

/// Counts the runs of Nix.
struct Spy<'a>(&'a Sandbox);

impl<'a> Spy<'a> {
    fn new(sandbox: &'a Sandbox) -> Self {
        let chosen = std::env::var_os("TURNKEY_TEST_NIX_BIN")
            .map(|dir| std::path::Path::new(&dir).join("nix"));
        let bin = chosen.or_else(|| which("nix")).unwrap().with_file_name("");
        let calls = sandbox.path("calls");
        for program in ["nix", "nix-store"] {
            let note = r#"for word; do case $word in eval | --realise) echo "$word";; esac; done"#;
            let script = format!("{note} >>{calls:?}\nexec {:?} \"$@\"", bin.join(program));
            sandbox.script(sandbox.path("bin").join(program), &script);
        }
        Self(sandbox)
    }

    /// The evaluations and the builds since the last call.
    fn take(&self) -> (usize, usize) {
        let calls = fs::read_to_string(self.0.path("calls")).unwrap_or_default();
        self.0.write(self.0.path("calls"), "");
        (
            calls.matches("eval").count(),
            calls.matches("--realise").count(),
        )
    }
}

/// The processes that have the sandbox's environment, and the builders that wait in it.
fn processes(sandbox: &Sandbox) -> Vec<(i32, String)> {
    let (home, holds) = (
        format!("HOME={}", sandbox.path("home").display()),
        sandbox.path("holds"),
    );
    let look = |entry: fs::DirEntry| {
        let read = |name| {
            Some(String::from_utf8_lossy(&fs::read(entry.path().join(name)).ok()?).into_owned())
        };
        let command = read("cmdline")?;
        let ours = command.contains(holds.to_str()?) || read("environ")?.contains(&home);
        ours.then_some((entry.file_name().to_str()?.parse().ok()?, command))
    };
    fs::read_dir("/proc")
        .unwrap()
        .flatten()
        .filter_map(look)
        .collect()
}

/// The directory of the only history.
fn history_directory(sandbox: &Sandbox) -> std::path::PathBuf {
    sandbox
        .sh(r#"printf %s "$XDG_DATA_HOME"/turnkey/mounts/*/*"#)
        .ok()
        .into()
}
