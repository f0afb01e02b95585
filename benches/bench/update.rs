//! From saving a manifest to Settled, beside a bare `nix build` of the same change.

use std::cell::Cell;
use std::fs;
use std::path::Path;
use std::process::Command;

use crate::measure::{Unmount, commit_all, compare, output, time, turnkey};

const ROUNDS: usize = 15;

pub fn run() {
    for cells in [1, 50] {
        let directory = tempfile::tempdir().expect("a temporary directory");
        measure(directory.path(), cells);
    }
}

fn measure(home: &Path, cells: usize) {
    for name in ["bare", "mounted"] {
        repository(&home.join(name), cells);
    }
    let run = |mut command: Command, repo: &str, arguments: &[&str]| {
        private_store(&mut command, home).current_dir(home.join(repo));
        output(command.args(arguments))
    };
    let view = home.join("view");
    run(turnkey(home), "mounted", &["mount", "--detach", "../view"]);
    let _unmount = Unmount::new(home, &view);
    run(turnkey(home), "mounted", &["wait"]);

    let version = Cell::new(0);
    let save = |repo: &Path| {
        version.set(version.get() + 1);
        fs::write(repo.join("c0-deps.toml"), version.get().to_string()).expect("a save");
    };
    let bare = || {
        time(|| {
            save(&home.join("bare"));
            let arguments = ["build", "--no-link", ".#c0-cell"];
            run(Command::new("nix"), "bare", &arguments);
        })
    };
    let mounted = || {
        let taken = time(|| {
            save(&view.join("root"));
            run(turnkey(home), "mounted", &["wait"]);
        });
        let shown = fs::read_to_string(view.join("external/c0/version")).expect("reading the cell");
        assert_eq!(shown, version.get().to_string());
        taken
    };
    compare(
        &format!("one cell of {cells} changes"),
        ROUNDS,
        vec![
            ("save and nix build", Box::new(bare)),
            ("save and turnkey wait", Box::new(mounted)),
        ],
    );
}

/// A flake in Git, with a manifest for each cell.
fn repository(repo: &Path, cells: usize) {
    fs::create_dir(repo).expect("making the repository");
    let system = format!("{}-linux", std::env::consts::ARCH);
    let mut packages = String::new();
    for cell in 0..cells {
        fs::write(repo.join(format!("c{cell}-deps.toml")), "0").expect("writing a manifest");
        packages += &format!("c{cell}-cell = cell \"c{cell}\" ./c{cell}-deps.toml;\n");
    }
    let flake = format!(
        r#"{{ outputs = _: let
          cell = name: manifest: derivation {{
            inherit name; system = "{system}"; version = builtins.readFile manifest;
            PATH = "/usr/bin:/bin"; builder = "/bin/sh";
            args = [ "-c" "mkdir $out; printf $version >$out/version" ];
          }};
        in {{ packages."{system}" = {{ {packages} }}; }}; }}"#
    );
    fs::write(repo.join("flake.nix"), flake).expect("writing the flake");
    commit_all(repo);
}

fn private_store<'a>(command: &'a mut Command, home: &Path) -> &'a mut Command {
    let settings = "experimental-features = nix-command flakes\nsubstituters =\n\
        build-users-group =\nsandbox = false";
    command
        .env("NIX_CONFIG", settings)
        .env("NIX_REMOTE", "local");
    for variable in ["NIX_STORE_DIR", "NIX_STATE_DIR", "NIX_LOG_DIR"] {
        command.env(variable, home.join(variable));
    }
    command.env("XDG_CACHE_HOME", home.join("XDG_CACHE_HOME"))
}
