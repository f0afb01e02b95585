//! From saving a manifest to Settled, beside a bare `nix build` of the same change.

use std::cell::Cell;
use std::fs;
use std::path::Path;
use std::process::Command;

use crate::measure::{Contender, Unmount, commit_all, compare, output, time, turnkey};

/// A flake in Git, with a manifest for each cell.
struct Project {
    title: &'static str,
    cells: usize,
    /// How many other files it has. No cell reads them.
    sources: usize,
    /// Whether each cell has `src = self`, and so depends on all of them.
    uses_self: bool,
    rounds: usize,
}

const SMALL: Project = Project {
    title: "one cell of 1 changes",
    cells: 1,
    sources: 0,
    uses_self: false,
    rounds: 15,
};

const PROJECTS: [Project; 5] = [
    SMALL,
    Project {
        title: "one cell of 50 changes",
        cells: 50,
        ..SMALL
    },
    Project {
        title: "a cell with src = self changes",
        uses_self: true,
        ..SMALL
    },
    Project {
        title: "a cell changes in a flake of 50,000 files",
        sources: 50_000,
        rounds: 3,
        ..SMALL
    },
    Project {
        title: "a cell with src = self changes in a flake of 50,000 files",
        sources: 50_000,
        uses_self: true,
        rounds: 3,
        ..SMALL
    },
];

pub fn run() {
    for project in &PROJECTS {
        let directory = tempfile::tempdir().expect("a temporary directory");
        measure(directory.path(), project);
    }
}

fn measure(home: &Path, project: &Project) {
    for name in ["bare", "mounted"] {
        repository(&home.join(name), project);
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
    let mut contenders: Vec<Contender<'_>> = vec![
        ("save and nix build", Box::new(bare)),
        ("save and turnkey wait", Box::new(mounted)),
    ];
    let unobserved = || {
        time(|| {
            let text = format!("edit {}", version.get());
            fs::write(view.join("root/src/0/0"), text).expect("a save");
            run(turnkey(home), "mounted", &["wait"]);
        })
    };
    if project.sources > 0 && !project.uses_self {
        contenders.push(("save another file and wait", Box::new(unobserved)));
    }
    compare(project.title, project.rounds, contenders);
}

fn repository(repo: &Path, project: &Project) {
    const FILES_IN_A_DIRECTORY: usize = 100;
    fs::create_dir(repo).expect("making the repository");
    for number in 0..project.sources {
        let directory = repo.join(format!("src/{}", number / FILES_IN_A_DIRECTORY));
        fs::create_dir_all(&directory).expect("making a directory");
        fs::write(directory.join(number.to_string()), number.to_string()).expect("writing a file");
    }
    let source = if project.uses_self { "src = self;" } else { "" };
    let system = format!("{}-linux", std::env::consts::ARCH);
    let mut packages = String::new();
    for cell in 0..project.cells {
        fs::write(repo.join(format!("c{cell}-deps.toml")), "0").expect("writing a manifest");
        packages += &format!("c{cell}-cell = cell \"c{cell}\" ./c{cell}-deps.toml;\n");
    }
    let flake = format!(
        r#"{{ outputs = {{ self }}: let
          cell = name: manifest: derivation {{
            inherit name; {source} system = "{system}"; version = builtins.readFile manifest;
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
