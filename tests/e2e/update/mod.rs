//! The update loop, with real Nix behind a real mount.

mod cells;
mod check;
mod differential;
mod failures;
mod fallback;
mod groups;
mod history;
mod inputs;
mod many_cells;
mod nix_build;
mod observed;
mod saves;
mod steps;
mod team;
mod trouble;
mod unobserved;
mod watching;
mod why;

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

/// Nix code that defines `text VALUE`, a cell whose file `version` holds that, and `copy SOURCE`, a
/// cell with a copy of that as `src`. `maybe PATH` is the content of a file that may be absent.
fn nix_helpers() -> String {
    format!(
        r#"inherit (builtins) attrNames pathExists readDir readFile;
        text = value: {}; copy = source: {};
        maybe = path: if pathExists path then readFile path else "absent";"#,
        derivation(r#"printf %s '${value}' >version"#),
        derivation("cp -r ${source} src"),
    )
}

/// A flake with these cells, each a name and an expression that may use the [`nix_helpers`].
/// `head` goes before its outputs.
fn flake_of(head: &str, cells: &[(impl AsRef<str>, impl AsRef<str>)]) -> String {
    let mut packages = String::new();
    for (name, value) in cells {
        packages += &format!("{}-cell = {};\n", name.as_ref(), value.as_ref());
    }
    format!(
        "{{ {head} outputs = {{ self, ... }}@inputs: let {} in {{ packages.{}-linux = {{\n{packages} app = copy ./app; }}; }}; }}",
        nix_helpers(),
        std::env::consts::ARCH
    )
}

/// A Nix file with an expression that may use the [`nix_helpers`].
fn nix_file(value: &str) -> String {
    format!("let {} in {value}", nix_helpers())
}

/// Shell code that makes the working directory a Git repository with one commit.
const COMMIT_ALL: &str = "git init -q; git add -A; git commit -qm first";

/// The one store path that `nix build` gives for `installable`, or `None` if it fails.
fn nix_build(sandbox: &Sandbox, installable: &str) -> Option<String> {
    let options = "--no-link --json --no-write-lock-file --no-eval-cache";
    let built = sandbox.sh(&format!("nix build {options} '{installable}'"));
    if built.code != 0 {
        return None;
    }
    let built = built.json();
    let outputs = Vec::from_iter(built[0]["outputs"].as_object()?.values());
    assert_eq!(outputs.len(), 1, "{built}");
    outputs[0].as_str().map(str::to_owned)
}

/// Mounts at `view` with more settings for Nix, and waits until the mount is Settled.
fn mount_with<'a>(sandbox: &'a Sandbox, settings: &str) -> Mount<'a> {
    let settings = format!("{}\n{settings}", sandbox.sh(r#"echo "$NIX_CONFIG""#).ok());
    let point = sandbox.path("view");
    let mut command = sandbox.command("turnkey");
    command.arg("mount").arg(&point).env("NIX_CONFIG", settings);
    let mount = sandbox.start_mount_with(&mut command, &point);
    mount.wait();
    mount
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
