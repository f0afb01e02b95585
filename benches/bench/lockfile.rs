//! A lockfile becomes a cell, beside the tool's own way to get the same tree.
//!
//! The packages are generated and served on loopback, and each tool's download cache is warm. A
//! tool that is not installed is left out. `TURNKEY_BENCH_PACKAGES` sets how many there are.

#[path = "../../tests/e2e/lockfile/registry.rs"]
mod registry;

use std::cell::Cell;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use serde_json::json;

use self::registry::{Files, Registry};
use crate::measure::{Contender, compare, output, time};

const ROUNDS: usize = 5;
const FILES_PER_PACKAGE: usize = 40;

/// Packages, each with its minor version.
type Versions = [(String, usize)];

/// How to use one package manager. Each command is a shell script.
struct Tool {
    program: &'static str,
    /// Publishes version `1.MINOR.0` of a package.
    publish: fn(&Registry, &str, usize, Files<'_>),
    /// The manifest's name, and its text for these packages and minor versions.
    manifest: (&'static str, fn(&Versions) -> String),
    /// Writes the lockfile, and fills the download cache.
    lock: &'static str,
    /// The tool's own command first.
    peers: &'static [(&'static str, &'static str)],
    /// Makes the tool's next command unpack everything again, and keeps its downloads.
    forget: &'static str,
    /// Work that reads every file of every package.
    workload: Option<Workload>,
}

struct Workload {
    title: &'static str,
    /// Readies a checkout that has no turnkey.
    install: &'static str,
    /// Runs before each round.
    clean: &'static str,
    timed: &'static str,
}

const TOOLS: [Tool; 4] = [
    Tool {
        program: "cargo",
        publish: |registry, name, minor, files| {
            let include = |(path, _): &(&str, &str)| {
                format!("const _: &str = include_str!(\"../{path}\");\n")
            };
            let library: String = files.iter().map(include).collect();
            let files = [files, &[("src/lib.rs", &library)]].concat();
            registry.publish_crate(name, &format!("1.{minor}.0"), &files);
        },
        manifest: ("Cargo.toml", |packages| {
            let lines = packages
                .iter()
                .map(|(name, minor)| format!("{name} = '=1.{minor}.0'\n"));
            "[package]\nname = 'app'\n[lib]\npath = '/dev/null'\n[dependencies]\n".to_owned()
                + &lines.collect::<String>()
        }),
        lock: "cargo generate-lockfile; cargo fetch",
        peers: &[(
            "cargo vendor",
            "cargo vendor -q --offline --respect-source-config",
        )],
        forget: "",
        workload: Some(Workload {
            title: "A clean Cargo build (goal: at most 1.05x)",
            install: "cargo fetch --offline",
            clean: "rm -rf target",
            timed: "cargo build -q --offline",
        }),
    },
    Tool {
        program: "go",
        publish: |registry, name, minor, files| {
            registry.publish_module(
                &format!("example.test/{name}"),
                &format!("v1.{minor}.0"),
                files,
            );
        },
        manifest: ("go.mod", |packages| {
            let lines = packages
                .iter()
                .map(|(name, minor)| format!("require example.test/{name} v1.{minor}.0\n"));
            "module app\ngo 1.19\n".to_owned() + &lines.collect::<String>()
        }),
        lock: "go mod download all",
        peers: &[("go mod download", "go mod download")],
        forget: "mv ~/go/pkg/mod/example.test $(mktemp -d -p ~)",
        workload: None,
    },
    Tool {
        program: "npm",
        publish: |registry, name, minor, files| {
            let require = |(path, _): &(&str, &str)| format!("require('./{path}');\n");
            let index: String = files.iter().map(require).collect();
            let files = [files, &[("index.js", &index)]].concat();
            registry.publish_npm(
                json!({ "name": name, "version": format!("1.{minor}.0") }),
                &files,
            );
        },
        manifest: ("package.json", |packages| {
            let pairs = packages
                .iter()
                .map(|(name, minor)| (name, format!("1.{minor}.0")));
            json!({ "dependencies": pairs.collect::<serde_json::Value>() }).to_string()
        }),
        lock: "rm -rf node_modules; npm install; rm -rf node_modules
            if command -v pnpm; then pnpm install --no-frozen-lockfile; rm -rf node_modules; fi",
        peers: &[
            ("npm ci", "npm ci --ignore-scripts --offline"),
            (
                "pnpm install",
                "pnpm install --frozen-lockfile --ignore-scripts --offline",
            ),
        ],
        forget: "",
        workload: Some(Workload {
            title: "Node loads every package (goal: at most 1.05x)",
            install: "npm ci --ignore-scripts --offline",
            clean: "",
            timed: "node -e 'for (const name in require(\"./package.json\").dependencies) require(name)'",
        }),
    },
    Tool {
        program: "uv",
        publish: |registry, name, minor, files| {
            let paths: Vec<String> = files
                .iter()
                .map(|(path, _)| format!("{name}/{path}"))
                .collect();
            let files: Vec<_> = paths
                .iter()
                .zip(files)
                .map(|(path, (_, text))| (&**path, *text))
                .collect();
            registry.publish_wheel((name, &format!("1.{minor}.0"), "py3-none-any"), "", &files);
        },
        manifest: ("pyproject.toml", |packages| {
            let names = packages
                .iter()
                .map(|(name, minor)| format!("{name}==1.{minor}.0"));
            format!(
                "[project]\nname = 'app'\nversion = '1'\nrequires-python = '>=3.8'\ndependencies = {:?}\n",
                names.collect::<Vec<_>>()
            )
        }),
        // uv keeps no archives, so turnkey downloads them from loopback for its first cell.
        lock: "uv sync; rm -rf .venv",
        peers: &[("uv sync", "uv sync --frozen --offline")],
        forget: "",
        workload: None,
    },
];

pub fn run() {
    let count =
        std::env::var("TURNKEY_BENCH_PACKAGES").map_or(300, |n| n.parse().expect("a number"));
    for tool in &TOOLS {
        if !is_installed(tool.program) {
            println!("\n{} is not installed", tool.program);
            continue;
        }
        let directory = tempfile::tempdir().expect("a temporary directory");
        let bench = Bench {
            tool,
            top: directory.path().to_owned(),
            registry: Registry::start(),
            turn: Cell::new(0),
        };
        bench.prepare(count);
        println!(
            "\n## {}: {count} packages of {FILES_PER_PACKAGE} files",
            tool.program
        );
        bench.new_checkout(
            "The first cell, from `mount` until Settled (goal: at most 1x)",
            true,
        );
        bench.new_checkout("A second worktree (goal: at most 0.1x)", false);
        bench.switch("One changed package (goal: at most 0.1x)", "one");
        bench.switch(
            "Another branch, with a fifth of the packages changed (goal: at most 0.1x)",
            "fifth",
        );
        if let Some(workload) = &tool.workload {
            bench.work(workload);
        }
    }
}

fn is_installed(program: &str) -> bool {
    let path = std::env::var_os("PATH").unwrap_or_default();
    std::env::split_paths(&path).any(|directory| directory.join(program).is_file())
}

struct Bench<'a> {
    tool: &'a Tool,
    top: PathBuf,
    registry: Registry,
    /// Numbers the checkouts. None is deleted, since ext4 is slow to reuse what was just freed.
    turn: Cell<usize>,
}

/// Unmounts a checkout when it is dropped.
struct Mounted(Command);

impl Drop for Mounted {
    fn drop(&mut self) {
        self.0.output().ok();
    }
}

impl Bench<'_> {
    /// Makes the repository, with the branches `main`, `one` and `fifth`.
    fn prepare(&self, count: usize) {
        self.registry.configure(&self.top.join("home"));
        let mut random = fastrand::Rng::with_seed(1);
        let words: Vec<String> = (0..500)
            .map(|_| {
                (0..random.usize(2..12))
                    .map(|_| random.lowercase())
                    .collect()
            })
            .collect();
        let paths: Vec<String> = (0..FILES_PER_PACKAGE)
            .map(|n| format!("d{}/f{n}.txt", n / 8))
            .collect();
        let names: Vec<String> = (0..count)
            .map(|number| format!("package{number}"))
            .collect();
        for (number, name) in names.iter().enumerate() {
            for minor in 0..=usize::from(number % 5 == 0) {
                let mut text = || {
                    (0..random.usize(20..1500))
                        .map(|_| &*words[random.usize(..500)])
                        .collect::<Vec<_>>()
                        .join(" ")
                };
                let texts: Vec<String> = paths.iter().map(|_| format!("// {}", text())).collect();
                let files: Vec<_> = paths
                    .iter()
                    .zip(&texts)
                    .map(|(path, text)| (&**path, &**text))
                    .collect();
                (self.tool.publish)(&self.registry, name, minor, &files);
            }
        }
        let repo = self.top.join("repo");
        fs::create_dir(&repo).expect("making the repository");
        self.sh(&repo, "git init -q -b main");
        for (branch, every) in [("main", None), ("one", Some(count)), ("fifth", Some(5))] {
            let minor = |number: usize| {
                usize::from(every.is_some_and(|every| number.is_multiple_of(every)))
            };
            let packages: Vec<_> = names
                .iter()
                .enumerate()
                .map(|(n, name)| (name.clone(), minor(n)))
                .collect();
            let (name, text) = self.tool.manifest;
            fs::write(repo.join(name), text(&packages)).expect("writing the manifest");
            let commit =
                "git add -A; git -c user.name=b -c user.email=b@example.invalid commit -qm b";
            self.sh(
                &repo,
                &format!(
                    "git checkout -qB {branch}; {}; turnkey init; {commit}",
                    self.tool.lock
                ),
            );
        }
    }

    fn new_checkout(&self, title: &str, store_is_empty: bool) {
        let mut contenders: Vec<Contender<'_>> = Vec::new();
        for (name, script) in self.peers() {
            contenders.push((
                name,
                Box::new(move || {
                    let checkout = self.checkout();
                    if store_is_empty {
                        self.sh(&checkout, self.tool.forget);
                    }
                    time(|| self.sh(&checkout, script))
                }),
            ));
        }
        contenders.push(("turnkey", Box::new(|| {
            let checkout = self.checkout();
            if store_is_empty {
                self.sh(&checkout, "store=~/.local/share/turnkey/store; test ! -e $store || mv $store $(mktemp -d -p ~)");
            }
            self.mount(&checkout).0
        })));
        compare(title, ROUNDS, contenders);
    }

    /// From the checkout of the other branch until its packages are there. Both were used before.
    fn switch(&self, title: &str, branch: &str) {
        let switcher = |checkout: PathBuf, script: &'static str| {
            let mut branches = [branch, "main"].into_iter().cycle();
            let mut switch = move || {
                let next = branches.next().expect("a cycle has no end");
                time(|| self.sh(&checkout, &format!("git checkout -q {next}; {script}")))
            };
            switch();
            switch();
            Box::new(switch)
        };
        let mut contenders: Vec<Contender<'_>> = Vec::new();
        for (name, script) in self.peers() {
            contenders.push((name, switcher(self.checkout(), script)));
        }
        let checkout = self.checkout();
        let _mounted = self.mount(&checkout);
        contenders.push(("turnkey", switcher(checkout, "turnkey wait")));
        compare(title, ROUNDS, contenders);
    }

    /// Each checkout has done the work once before.
    fn work(&self, workload: &Workload) {
        let plain = self.checkout();
        self.sh(&plain, workload.install);
        let in_place = self.checkout();
        let _mounted = self.mount(&in_place);
        let contender = |checkout: PathBuf, prefix: &str| {
            let script = format!("{prefix}{}", workload.timed);
            self.sh(&checkout, &script);
            Box::new(move || {
                self.sh(&checkout, workload.clean);
                time(|| self.sh(&checkout, &script))
            })
        };
        let contenders: Vec<Contender<'_>> = vec![
            ("without turnkey", contender(plain, "")),
            ("turnkey exec", contender(in_place, "turnkey exec -- ")),
        ];
        compare(workload.title, ROUNDS, contenders);
    }

    fn peers(&self) -> impl Iterator<Item = (&'static str, &'static str)> {
        let peers = self.tool.peers.iter().copied();
        peers.filter(|(name, _)| name.split(' ').next().is_some_and(is_installed))
    }

    fn checkout(&self) -> PathBuf {
        let name = format!("checkout-{}", self.turn.replace(self.turn.get() + 1));
        self.sh(
            &self.top,
            &format!("git clone -q -b main repo {name}; sync"),
        );
        self.top.join(name)
    }

    fn mount(&self, checkout: &Path) -> (Duration, Mounted) {
        let mounted = Mounted(self.command(checkout, "turnkey unmount"));
        let taken = time(|| self.sh(checkout, "turnkey mount --detach; turnkey wait"));
        self.sh(
            checkout,
            "find .turnkey/cells -name f39.txt -print -quit | grep .",
        );
        (taken, mounted)
    }

    fn sh(&self, directory: &Path, script: &str) {
        output(&mut self.command(directory, script));
    }

    fn command(&self, directory: &Path, script: &str) -> Command {
        let own = [env!("CARGO_BIN_EXE_turnkey"), env!("CARGO")]
            .map(|program| Path::new(program).with_file_name(""));
        let inherited = std::env::var_os("PATH").unwrap_or_default();
        let path = std::env::join_paths(own.into_iter().chain(std::env::split_paths(&inherited)));
        let mut command = Command::new("sh");
        command
            .args(["-ec", script])
            .current_dir(directory)
            .env_clear();
        command
            .env("HOME", self.top.join("home"))
            .env("PATH", path.expect("a valid PATH"));
        // If a tool ignored its mirror, the request would still end on loopback.
        command.env("https_proxy", self.registry.url(""));
        command
    }
}
