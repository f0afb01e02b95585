//! What the daemon costs with a large tree: starting, shutting the gate, switching, and memory.
//!
//! `TURNKEY_BENCH_FILES` sets the size of the cell. The repository is five times as large.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::Stdio;
use std::time::{Duration, Instant};

use rustix::mount::{MountFlags, mount_remount};
use serde_json::Value;

use crate::measure::{self, compare, output, quartiles, time, turnkey};
use crate::view::{Kind, Mounted, files, generate, read_all, walk};

const ROUNDS: usize = 5;

fn report(what: &str, samples: impl Iterator<Item = Duration>) {
    let [low, median, high] = quartiles(samples.map(|sample| sample.as_secs_f64() * 1e3).collect());
    println!("  {what:<56} {median:>7.1} ms  ({low:.1} to {high:.1})");
}

pub fn run() {
    let count = std::env::var("TURNKEY_BENCH_FILES")
        .map_or(100_000, |n| n.parse().expect("a number of files"));
    let directory = tempfile::tempdir().expect("a temporary directory");
    let home = directory.path();
    let repo = home.join("repo");
    generate(&repo.join("data"), count, 200);
    generate(&repo.join("rest"), 4 * count, 0);
    let configure =
        |text: &str| fs::write(repo.join("turnkey.toml"), text).expect("writing the configuration");
    println!("\na cell of {count} files in a repository of {}", 5 * count);

    configure("");
    report(
        "from `mount` to the first source read",
        (0..ROUNDS).map(|_| start(home)),
    );
    memory(&Kind::FullRoot.mount(home), count);

    configure("[cells.data]\npath = 'data'\n");
    drop(Kind::Outputs.mount(home));
    report("the same, with the cell", (0..ROUNDS).map(|_| start(home)));
    let mount = Kind::Outputs.mount(home);
    memory(&mount, count);
    switches(home, &mount);
}

fn start(home: &Path) -> Duration {
    let point = home.join("Outputs/mount");
    let taken = time(|| {
        output(
            turnkey(home)
                .args(["mount", "--detach", "--repo"])
                .arg(home.join("repo"))
                .arg(&point),
        );
        fs::read(point.join("root/data/0/0/0/file-0.rs")).expect("reading a source");
    });
    output(turnkey(home).arg("unmount").arg(&point));
    taken
}

fn memory(mount: &Mounted, count: usize) {
    let pid = mount.pid();
    let resident = || measure::memory(pid, "VmRSS");
    // Preloading is over by then.
    std::thread::sleep(Duration::from_secs(3));
    let (idle, before) = (resident(), measure::cpu_seconds(pid));
    std::thread::sleep(Duration::from_secs(2));
    let used = measure::cpu_seconds(pid) - before;
    println!(
        "  idle for 2 s: {used:.2} s of CPU and {:.1} MB",
        idle / 1e6
    );
    walk(&mount.top);
    println!(
        "  {:.0} bytes for each file that the kernel knows",
        (resident() - idle) / count as f64
    );
    if mount_remount(&mount.point, MountFlags::NOSUID | MountFlags::NODEV, "").is_ok() {
        std::thread::sleep(Duration::from_secs(1));
        println!(
            "  {:.0} bytes once it has forgotten them",
            (resident() - idle) / count as f64
        );
    }
}

fn switches(home: &Path, mount: &Mounted) {
    let paths = files(&mount.top);
    let mut events = turnkey(home);
    events
        .args(["events", "--json", "--mount"])
        .arg(&mount.point);
    let mut events = events
        .stdout(Stdio::piped())
        .spawn()
        .expect("starting `events`");
    let mut lines = BufReader::new(events.stdout.take().expect("its output"))
        .lines()
        .map_while(Result::ok);
    let mut until = |state: &str| {
        let parsed = lines
            .by_ref()
            .flat_map(|line| serde_json::from_str::<Value>(&line));
        parsed
            .into_iter()
            .find(|event| event["state"] == state)
            .expect("an event");
        Instant::now()
    };
    let (mut saves, mut transitions) = (Vec::new(), Vec::new());
    let mut round = 0;
    let mut switch = || {
        round += 1;
        let save = |n: usize| {
            fs::write(
                mount
                    .repo()
                    .join(format!("data/0/{n}/0/file-{}.rs", n * 400)),
                format!("{round}"),
            )
            .expect("a save");
        };
        saves.push(time(|| save(0)));
        for number in 1..10 {
            save(number);
        }
        let began = until("Transitioning");
        transitions.push(until("Settled") - began);
        mount.turnkey(&["wait"]);
    };
    read_all(&paths);
    let warm = || {
        read_all(&paths);
        time(|| read_all(&paths))
    };
    let after = || {
        read_all(&paths);
        switch();
        time(|| read_all(&paths))
    };
    compare(
        "reading the cell",
        ROUNDS,
        vec![
            ("warm", Box::new(warm)),
            ("right after 10 files changed", Box::new(after)),
        ],
    );
    report(
        "a save that shuts the gate on the warm cell",
        saves.into_iter(),
    );
    report(
        "Transitioning, with 10 files changed",
        transitions.into_iter(),
    );
    events
        .kill()
        .and_then(|()| events.wait())
        .expect("ending `events`");
}
