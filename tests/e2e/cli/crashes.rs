//! The daemon is killed.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::thread;
use std::time::Duration;

use rustix::process::Signal;

use super::{bare, one_cell, processes};
use crate::harness::{Mount, Run, Sandbox, eventually};

#[test]
fn the_next_mount_clears_the_dead_one_and_serves_the_last_generation() {
    let sandbox = one_cell();
    let first = sandbox.mount(&[]);
    sandbox.set_version("a", "2");
    first.wait();
    let _open = File::open(first.path("external/a/version")).unwrap();
    first.daemon.signal(Signal::KILL);
    first.turnkey(&["status"]).fails(1, "has died");

    let _evaluation = sandbox.hold_evaluation();
    let second = sandbox.start_mount(&[]);
    assert_eq!(second.read("external/a/version"), "2");
    assert_eq!(second.status()["generation"], 2);
    assert_eq!(sandbox.mount_points().len(), 1);
}

#[test]
fn unmount_clears_what_a_killed_daemon_left() {
    let sandbox = bare();
    for backend in ["fuse", "links"] {
        let mount = sandbox.mount(&["--backend", backend]);
        mount.daemon.signal(Signal::KILL);
        sandbox.turnkey(&["unmount"]).ok();
        assert_eq!(fs::read_dir(&mount.point).unwrap().count(), 0);
    }
}

/// `TURNKEY_TEST_KILLS=200` makes it the long form, and `TURNKEY_TEST_SEED` picks other moments.
#[test]
fn killed_at_any_moment_it_comes_back_whole() {
    let setting = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let mut random = fastrand::Rng::with_seed(setting("TURNKEY_TEST_SEED", 1));
    let sandbox = Sandbox::new();
    sandbox.flake(&["a", "b"]);
    // With one manifest for both cells, every generation has one version throughout.
    sandbox.write(
        "flake.nix",
        sandbox.read("flake.nix").replace("b-deps", "a-deps"),
    );
    sandbox.write(
        "turnkey.toml",
        "keep_generations = 3\naccess_policy = 'lenient'",
    );
    sandbox.write("journal", "");
    let save = |version: u64, script| {
        let version = version.to_string();
        sandbox.set_cell(
            "a",
            &[("version", &version), ("deep/copy", &version)],
            script,
        );
    };
    save(0, "");
    let mut previous = sandbox.mount(&[]);
    previous.turnkey(&["edit", "b"]).ok();
    sandbox.sh("touch ../view/external/b/journal").ok();
    previous.daemon.signal(Signal::KILL);
    let (mut seen, mut written) = (0, [0; 2]);

    let moments = [
        "Starting",
        "Syncing",
        "Building",
        "Transitioning",
        "Settled",
        "Error",
    ];
    for (round, moment) in (1..=setting("TURNKEY_TEST_KILLS", 12)).zip(moments.iter().cycle()) {
        let pause = Duration::from_micros(1 << random.u32(..15));
        let evaluation = sandbox.hold_evaluation();
        save(round, if *moment == "Error" { "exit 1" } else { "" });
        // The daemon before has not been reaped, and may not have finished dying.
        let mount = sandbox.start_mount(&[]);
        let served = whole_version(&mount);
        assert!(
            (seen..round).contains(&served),
            "round {round}: {served} after {seen}"
        );
        seen = served;
        let lengths = check_journals(&mount, written);
        let writers = JOURNALS.map(|path| {
            let file = File::options().append(true).open(mount.path(path));
            thread::spawn(move || write_until_refused(file.unwrap()))
        });
        if *moment == "Starting" {
            mount.daemon.signal(Signal::KILL);
            let starting = sandbox
                .command("turnkey")
                .args(["mount", "../view"])
                .start();
            thread::sleep(pause * 4);
            starting.signal(Signal::KILL);
        } else {
            reach(&sandbox, moment, || evaluation.release());
            if *moment == "Settled" {
                seen = round;
            }
            // The pause is what is being varied, not a wait for anything.
            thread::sleep(pause);
            mount.daemon.signal(Signal::KILL);
        }
        let added = writers.map(|writer| writer.join().unwrap());
        written = [0, 1].map(|which| lengths[which] + added[which]);
        eventually("the daemon's children to end", || {
            processes(&sandbox).is_empty()
        });
        previous = mount;
    }

    save(0, "");
    let last = sandbox.mount(&[]);
    assert_eq!(whole_version(&last), 0);
    check_journals(&last, written);
    drop((previous, last));
    assert!(sandbox.mount_points().is_empty());
    assert_eq!(processes(&sandbox), [""; 0]);
    assert_eq!(
        sandbox
            .sh("find ../tmp -mindepth 1; find .. -name '.tmp*'")
            .ok(),
        ""
    );
}

/// A source, and an edit to a cell.
const JOURNALS: [&str; 2] = ["root/journal", "external/b/journal"];

/// Gives their lengths, which must cover every write that had returned.
fn check_journals(mount: &Mount, written: [usize; 2]) -> [usize; 2] {
    let lengths = JOURNALS.map(|path| mount.read(path).len());
    let whole = lengths[0] >= written[0] && lengths[1] >= written[1];
    assert!(whole, "{lengths:?} of {written:?} writes");
    lengths
}

fn whole_version(mount: &Mount) -> u64 {
    let files = ["a/version", "a/deep/copy", "b/version", "b/deep/copy"];
    let versions = files.map(|file| mount.read(Path::new("external").join(file)));
    assert!(
        versions.iter().all(|version| *version == versions[0]),
        "{versions:?}"
    );
    versions[0].parse().unwrap()
}

/// Gives the number of writes that returned.
fn write_until_refused(mut file: File) -> usize {
    let write = |_: &usize| {
        thread::sleep(Duration::from_millis(1));
        file.write_all(b"x").is_ok()
    };
    (0..).take_while(write).count()
}

/// Returns as soon as the update that `go` lets loose has taken the cell `a` to `state`.
fn reach(sandbox: &Sandbox, state: &str, go: impl FnOnce()) {
    if state == "Syncing" {
        return go();
    }
    let (reader, writer) = std::io::pipe().unwrap();
    let mut command = sandbox.command("timeout");
    command
        .args(["90", "turnkey", "events"])
        .stderr(writer.try_clone().unwrap());
    let mut events = command.stdout(writer).spawn().unwrap();
    drop(command);
    let mut lines = BufReader::new(reader).lines().map(Result::unwrap);
    assert!(lines.next().unwrap().starts_with("following"));
    go();
    assert!(
        lines.any(|line| line.starts_with(&format!("a: {state}"))),
        "never {state}"
    );
    drop(lines);
    thread::spawn(move || events.wait());
}
