//! An archive of 50,000 files becomes a cell, beside `sha256sum` and `tar`. One changed file is
//! taken up by a `path` cell of 100,000 files, beside one of 1,000.

use std::cell::Cell;
use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use serde_json::Value;

use crate::measure::{Unmount, compare, memory, output, time, turnkey};

const FILES: usize = 50_000;
const ROUNDS: usize = 5;

pub fn run() {
    one_changed_file();
    archive();
}

fn one_changed_file() {
    let directory = tempfile::tempdir().expect("a temporary directory");
    let contender = |files: usize| {
        let top = directory.path().join(files.to_string());
        generate(&top.join("repo/source"), files);
        fs::write(
            top.join("repo/turnkey.toml"),
            "[cells.a]\npath = 'source'\n",
        )
        .expect("writing the configuration");
        let unmount = Unmount::new(&top, &top.join("view"));
        let run = |top: &Path, arguments: &[&str]| {
            output(turnkey(top).current_dir(top.join("repo")).args(arguments));
        };
        run(&top, &["mount", "--detach", "../view"]);
        run(&top, &["wait"]);
        let mut random = fastrand::Rng::with_seed(2);
        move || {
            let _keep_mounted = &unmount;
            let (file, content) = (path_of(random.usize(..files)), random.u64(..).to_string());
            let taken = time(|| {
                fs::write(top.join("repo/source").join(&file), &content).expect("writing a file");
                run(&top, &["wait"]);
            });
            let shown = fs::read_to_string(top.join("view/external/a").join(&file));
            assert_eq!(shown.expect("reading the view"), content);
            taken
        }
    };
    let (small, large) = (contender(1000), contender(100_000));
    output(&mut Command::new("sync"));
    let ratios = compare(
        "One changed file in a path cell, from the save until the cell is Settled",
        21,
        vec![
            ("1,000 files", Box::new(small)),
            ("100,000 files", Box::new(large)),
        ],
    );
    println!("  100,000 files: {:.2}x (goal: under 3x)", ratios[1]);
}

fn archive() {
    let directory = tempfile::tempdir().expect("a temporary directory");
    let top = directory.path();
    let shell = |script: &str| output(Command::new("sh").args(["-ec", script]).current_dir(top));
    generate(&top.join("source"), FILES);
    let hash = shell("mkdir repo; tar -czf repo/a.tar.gz source; sha256sum repo/a.tar.gz");
    let cell = format!(
        "[cells.a]\narchive = 'a.tar.gz'\nsha256 = '{}'\n",
        &hash[..64]
    );
    fs::write(top.join("repo/turnkey.toml"), cell).expect("writing the configuration");

    // Nothing is deleted until the end, since ext4 is slow to reuse what was just freed.
    let (turn, peak) = (Cell::new(0), Cell::new(0.0_f64));
    let fresh = || {
        shell("sync");
        format!("run-{}", turn.replace(turn.get() + 1))
    };
    let unpack = || {
        let into = fresh();
        time(|| {
            drop(shell(&format!(
                "sha256sum repo/a.tar.gz; mkdir {into}; tar -xf repo/a.tar.gz -C {into}"
            )));
        })
    };
    let first = || {
        let (taken, megabytes) = mount(top, &top.join(fresh()));
        peak.set(peak.get().max(megabytes));
        taken
    };
    let warm = top.join(fresh());
    mount(top, &warm);
    let ratios = compare(
        "A tar.gz of 50,000 files, from `mount` until the cell is Settled",
        ROUNDS,
        vec![
            ("sha256sum and tar -xf", Box::new(unpack)),
            ("first mount", Box::new(first)),
            ("second mount", Box::new(|| mount(top, &warm).0)),
        ],
    );
    println!(
        "  first mount: {:.2}x (goal: at most 1.5x), in {:.0} MB (goal: under 100 MB)",
        ratios[1],
        peak.get()
    );
}

/// Distinct text files of about 3 kB, which compress about as well as source code.
fn generate(top: &Path, files: usize) {
    let mut random = fastrand::Rng::with_seed(1);
    let word = |_| {
        (0..random.usize(2..12))
            .map(|_| random.lowercase())
            .collect()
    };
    let words: Vec<String> = (0..500).map(word).collect();
    for number in 0..files {
        let path = top.join(path_of(number));
        fs::create_dir_all(path.with_file_name("")).expect("making a directory");
        let text: Vec<_> = (0..random.usize(20..800))
            .map(|_| &*words[random.usize(..words.len())])
            .collect();
        fs::write(path, text.join(" ")).expect("writing a file");
    }
}

/// Twenty files to a directory, and fifty of those to a directory at the top.
fn path_of(number: usize) -> String {
    format!("{}/{}/{number}.c", number / 1000, number / 20 % 50)
}

/// Mounts with all data under `home`. Gives the time until Settled, and the daemon's peak memory.
fn mount(top: &Path, home: &Path) -> (Duration, f64) {
    let command = |arguments: &[&str]| {
        let mut command = turnkey(home);
        command.current_dir(top.join("repo")).args(arguments);
        command
    };
    let _unmount = Unmount::new(home, &top.join("view"));
    let taken = time(|| {
        output(&mut command(&["mount", "--detach", "../view"]));
        output(&mut command(&["wait"]));
    });
    let last = format!("view/external/a/49/49/{}.c", FILES - 1);
    assert!(top.join(last).is_file(), "the cell is not whole");
    let status: Value =
        serde_json::from_str(&output(&mut command(&["status", "--json"]))).expect("the status");
    (taken, memory(&status["pid"], "VmHWM") / 1e6)
}
