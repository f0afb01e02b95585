//! Interleaved timing, reported as ratios.

use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

/// Something to time. It does its own set-up, and gives the time of the part that counts.
pub type Contender<'a> = (&'a str, Box<dyn FnMut() -> Duration + 'a>);

pub fn time(work: impl FnOnce()) -> Duration {
    let start = Instant::now();
    work();
    start.elapsed()
}

/// Runs every contender once a round, and prints and gives each one's median ratio to the first.
pub fn compare(title: &str, rounds: usize, mut contenders: Vec<Contender<'_>>) -> Vec<f64> {
    let count = contenders.len();
    let mut times = vec![Vec::new(); count];
    for round in 0..rounds {
        // Rotating the order shares out whatever it costs to go first.
        for turn in (0..count).map(|turn| (turn + round) % count) {
            times[turn].push(contenders[turn].1().as_secs_f64());
        }
    }
    println!("\n{title}");
    let report = |((name, _), own): (&Contender<'_>, &Vec<f64>)| {
        let [low, ratio, high] = quartiles(own.iter().zip(&times[0]).map(|(a, b)| a / b).collect());
        let milliseconds = quartiles(own.clone())[1] * 1e3;
        println!("  {name:<28} {ratio:>7.2}x  ({low:.2} to {high:.2})  {milliseconds:>9.1} ms");
        ratio
    };
    contenders.iter().zip(&times).map(report).collect()
}

pub fn quartiles(mut samples: Vec<f64>) -> [f64; 3] {
    samples.sort_by(f64::total_cmp);
    let last = samples.len() - 1;
    [
        samples[last / 4],
        samples[last / 2],
        samples[last - last / 4],
    ]
}

/// The program, with all its data under `home`.
pub fn turnkey(home: &Path) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_turnkey"));
    for variable in ["XDG_DATA_HOME", "XDG_CACHE_HOME", "XDG_CONFIG_HOME"] {
        command.env(variable, home.join(variable));
    }
    command
}

/// Runs a command that must succeed, and gives what it printed.
pub fn output(command: &mut Command) -> String {
    let output = command
        .output()
        .unwrap_or_else(|e| panic!("{command:?}: {e}"));
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{command:?}: {stderr}");
    String::from_utf8_lossy(&output.stdout).into_owned()
}

/// Makes `directory` a Git repository with one commit.
pub fn commit_all(directory: &Path) {
    let script = "git init -q && git add -A && git -c user.name=bench \
        -c user.email=bench@example.invalid -c gc.auto=0 commit -qm bench";
    sh(directory, script);
}

/// Runs a shell script that must succeed.
pub fn sh(directory: &Path, script: &str) {
    output(
        Command::new("sh")
            .args(["-ec", script])
            .current_dir(directory),
    );
}

/// Unmounts a view when it is dropped.
pub struct Unmount(Command);

impl Unmount {
    pub fn new(home: &Path, point: &Path) -> Self {
        let mut command = turnkey(home);
        command.arg("unmount").arg(point);
        Self(command)
    }
}

impl Drop for Unmount {
    fn drop(&mut self) {
        self.0.output().ok();
    }
}

/// A size from `/proc/PID/status`, such as `VmRSS`, in bytes.
pub fn memory(pid: impl std::fmt::Display, field: &str) -> f64 {
    size_in(&format!("/proc/{pid}/status"), field)
}

/// The bytes in the whole machine's page, name and inode caches.
pub fn kernel_caches() -> f64 {
    size_in("/proc/meminfo", "Cached") + size_in("/proc/meminfo", "SReclaimable")
}

fn size_in(file: &str, field: &str) -> f64 {
    let text = std::fs::read_to_string(file).expect("reading /proc");
    let size = |line: &str| {
        let size = line.strip_prefix(field)?.strip_prefix(':')?;
        size.strip_suffix("kB")?.trim().parse::<f64>().ok()
    };
    text.lines().find_map(size).expect("the field") * 1024.0
}

/// The CPU time that a process has used, in user and kernel mode together.
pub fn cpu_seconds(pid: u64) -> f64 {
    const TICKS_PER_SECOND: f64 = 100.0;
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).expect("reading /proc");
    let ticks = stat.split(' ').skip(13).take(2).flat_map(str::parse::<f64>);
    ticks.sum::<f64>() / TICKS_PER_SECOND
}
