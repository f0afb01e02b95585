//! File sets beside `lib.fileset.toSource`. `NIXPKGS_LIB` names a copy of Nixpkgs' `lib`, and
//! `TURNKEY_TEST_NIX_BIN` the directory of a Nix 2.18 or later if the one on `PATH` is older.

use std::cell::Cell;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{env, thread};

use crate::measure::{self, Contender, compare, output, time};

const FILES: usize = 50_000;
const ROUNDS: usize = 5;
const LARGE_FILE: u64 = 1 << 30;
const SETS: [&str; 2] = ["./.", r#"fileFilter (f: !(f.hasExt "md")) ./."#];

struct Bench {
    home: PathBuf,
    lib: PathBuf,
}

pub fn run() {
    let Some(named) = env::var_os("NIXPKGS_LIB").map(PathBuf::from) else {
        return println!("skipped: NIXPKGS_LIB is not set");
    };
    let lib = Some(named.join("lib"))
        .filter(|lib| lib.is_dir())
        .unwrap_or(named);
    let directory = tempfile::tempdir().unwrap();
    let bench = Bench {
        home: directory.path().canonicalize().unwrap(),
        lib: lib.canonicalize().unwrap(),
    };
    fs::create_dir(bench.tree()).unwrap();
    let version = r#"builtins.compareVersions builtins.nixVersion "2.18" >= 0"#;
    if output(&mut bench.nix(version)).trim() != "true" {
        return println!("skipped: lib.fileset needs Nix 2.18; set TURNKEY_TEST_NIX_BIN");
    }
    bench.plant();
    for set in SETS {
        bench.hash(set);
        bench.import(set);
    }
    bench.memory();
    output(Command::new("chmod").args(["-R", "u+w"]).arg(&bench.home));
}

impl Bench {
    fn tree(&self) -> PathBuf {
        self.home.join("tree")
    }

    /// A hundred files of up to 2 KiB to a directory.
    fn plant(&self) {
        let mut rng = fastrand::Rng::with_seed(1);
        for index in 0..FILES {
            let directory = self
                .tree()
                .join(format!("p{}/m{}", index / 2000, index / 100));
            fs::create_dir_all(&directory).unwrap();
            let mut content = vec![0; rng.usize(1..2048)];
            rng.fill(&mut content);
            let extension = if index % 50 == 49 { "md" } else { "rs" };
            fs::write(directory.join(format!("f{index}.{extension}")), content).unwrap();
        }
        rustix::fs::syncfs(File::open(self.tree()).unwrap()).unwrap();
    }

    fn prepare(&self, mut command: Command) -> Command {
        let chosen = env::var_os("TURNKEY_TEST_NIX_BIN").map(PathBuf::from);
        let path = env::var_os("PATH").unwrap();
        let path = env::join_paths(chosen.into_iter().chain(env::split_paths(&path)));
        let store = self.home.join("store");
        let config = format!("store = {}\nbuild-users-group =", store.display());
        command.env("PATH", path.unwrap()).env("NIX_CONFIG", config);
        command.env("HOME", &self.home).current_dir(self.tree());
        command
    }

    fn nix(&self, expression: &str) -> Command {
        let mut command = self.prepare(Command::new("nix-instantiate"));
        command
            .args(["--eval", "--argstr", "lib"])
            .arg(&self.lib)
            .arg("--expr");
        command.arg(format!(
            "{{ lib }}: with (import lib).fileset; {expression}"
        ));
        command
    }

    fn library(&self, set: &str) -> Command {
        self.nix(&format!(
            "(toSource {{ root = ./.; fileset = {set}; }}).outPath"
        ))
    }

    fn ours(&self, action: &str, set: &str) -> Command {
        let mut command = self.prepare(measure::turnkey(&self.home));
        command.args(["fileset", action, "--expr", set]);
        command
    }

    fn hash(&self, set: &str) {
        let expected = path_from(&mut self.library(set));
        let timed = |mut command: Command| time(|| assert_eq!(path_from(&mut command), expected));
        let first_time = || {
            fs::remove_dir_all(self.home.join("XDG_CACHE_HOME")).ok();
            timed(self.ours("hash", set))
        };
        let contenders: Vec<Contender> = vec![
            (
                "lib.fileset.toSource",
                Box::new(|| timed(self.library(set))),
            ),
            ("hash, with no cache", Box::new(first_time)),
            ("hash, repeated", Box::new(|| timed(self.ours("hash", set)))),
        ];
        let ratios = compare(
            &format!("The store path of `{set}`, {FILES} files"),
            ROUNDS,
            contenders,
        );
        verdict(ratios[1], 4.0);
    }

    fn import(&self, set: &str) {
        let library = || path_from(self.library(set).arg("--read-write-mode"));
        let ours = || path_from(&mut self.ours("import", set));
        let expected = ours();
        let timed = |import: &dyn Fn() -> String| time(|| assert_eq!(import(), expected));
        let contenders: Vec<Contender> = vec![
            ("lib.fileset.toSource", Box::new(|| timed(&library))),
            ("import", Box::new(|| timed(&ours))),
        ];
        verdict(
            compare(
                "A repeated import, with nothing changed",
                ROUNDS,
                contenders,
            )[1],
            10.0,
        );
        if set != SETS[0] {
            return;
        }
        let edits = Cell::new(0_u8);
        let after_edit = |import: &dyn Fn() -> String| {
            edits.set(edits.get() + 1);
            edit_in_place(&self.tree().join("p0/m0/f0.rs"), edits.get());
            let mut path = String::new();
            let taken = time(|| path = import());
            assert_ne!(path, expected, "the edit went unnoticed");
            assert_eq!(path, ours());
            taken
        };
        let contenders: Vec<Contender> = vec![
            ("lib.fileset.toSource", Box::new(|| after_edit(&library))),
            ("import", Box::new(|| after_edit(&ours))),
        ];
        compare(
            "An import after an edit of equal size and mtime",
            2,
            contenders,
        );
    }

    fn memory(&self) {
        let large = File::create(self.tree().join("large")).unwrap();
        large.set_len(LARGE_FILE).unwrap();
        println!(
            "\nPeak memory with a file of {} GiB added (goal: under 100 MB)",
            LARGE_FILE >> 30
        );
        for action in ["hash", "import"] {
            let mut child = self
                .ours(action, "./.")
                .stdout(Stdio::null())
                .spawn()
                .unwrap();
            let mut peak = 0;
            // What `wait4` reports would count this process, from before the `exec`.
            while child.try_wait().unwrap().is_none() {
                peak = peak_kib(child.id()).unwrap_or(peak);
                thread::sleep(Duration::from_millis(2));
            }
            assert!(child.wait().unwrap().success());
            println!("  {action:<28} {:>7.1} MB", peak as f64 * 1024.0 / 1e6);
        }
    }
}

fn path_from(command: &mut Command) -> String {
    output(command).trim().trim_matches('"').to_owned()
}

fn verdict(ratio: f64, goal: f64) {
    let met = if 1.0 / ratio >= goal { "met" } else { "MISSED" };
    println!(
        "  {:.1} times as fast; the goal of {goal} is {met}",
        1.0 / ratio
    );
}

fn edit_in_place(path: &Path, byte: u8) {
    let file = File::options().write(true).open(path).unwrap();
    let modified = file.metadata().unwrap().modified().unwrap();
    file.write_all_at(&[byte], 0).unwrap();
    file.set_modified(modified).unwrap();
}

fn peak_kib(pid: u32) -> Option<u64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let line = status
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:"))?;
    line.split_whitespace().next()?.parse().ok()
}
