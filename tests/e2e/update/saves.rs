//! Saves, in the ways and at the moments at which people make them.

use std::fs;

use super::{Spy, cell, generation, repository, version};
use crate::harness::{Run, Sandbox};

#[test]
fn a_save_during_evaluation_or_the_build_wins() {
    let sandbox = repository(&["a"]);
    let mount = sandbox.mount(&[]);
    let evaluation = sandbox.hold_evaluation();
    sandbox.set_version("a", "2");
    evaluation.reached();
    let build = sandbox.hold_build("a");
    sandbox.set_version("a", "3");
    evaluation.release();
    build.reached();
    assert_eq!(cell(&mount, "a")["state"], "Building");
    sandbox.set_version("a", "4");
    // The outdated build is not waited for.
    build.reached();
    build.release();
    mount.wait();
    assert_eq!((version(&mount, "a"), generation(&mount)), ("4".into(), 2));
}

#[test]
fn a_save_that_is_undone_during_evaluation_leaves_no_trace() {
    let sandbox = repository(&["a"]);
    let mount = sandbox.mount(&[]);
    let evaluation = sandbox.hold_evaluation();
    sandbox.set_version("a", "2");
    evaluation.reached();
    sandbox.set_version("a", "1");
    evaluation.release();
    mount.wait();
    assert_eq!((version(&mount, "a"), generation(&mount)), ("1".into(), 1));
}

#[test]
fn a_save_through_the_view_has_shut_the_gate_when_it_returns() {
    let sandbox = repository(&["a"]);
    let mount = sandbox.mount(&["--policy", "strict"]);
    for number in 2..6 {
        assert_eq!(version(&mount, "a"), (number - 1).to_string());
        let manifest = Sandbox::manifest(&[("version", &number.to_string())], "");
        let script =
            r#"printf %s "$1" >root/a-deps.toml; read -r v <external/a/version; printf %s "$v""#;
        let mut shell = sandbox.command("sh");
        shell
            .current_dir(&mount.point)
            .args(["-c", script, "sh", &manifest]);
        assert_eq!(shell.run().ok(), number.to_string());
    }
}

#[test]
fn saves_that_change_nothing_and_other_files_start_no_evaluation() {
    let sandbox = repository(&["a"]);
    sandbox.write("turnkey.toml", "outputs = ['out']");
    let spy = Spy::new(&sandbox);
    let mount = sandbox.mount(&[]);
    assert_eq!(spy.take(), (1, 1));
    sandbox.set_version("a", "1");
    sandbox.sh("touch flake.nix; mkdir -p target/x; echo >target/x/b-deps.toml; echo >../view/out/o; echo >../view/root/main.c").ok();
    mount.wait();
    assert_eq!((spy.take(), generation(&mount)), ((0, 0), 1));

    sandbox.sh("echo '# a comment' >>a-deps.toml").ok();
    mount.wait();
    assert_eq!((spy.take(), generation(&mount)), ((1, 0), 1));
    assert!(!sandbox.repo().join("flake.lock").exists());
}

#[test]
fn an_editor_saves_by_renaming() {
    let sandbox = repository(&["a"]);
    let mount = sandbox.mount(&[]);
    for (number, place) in [
        (2, sandbox.repo()),
        (3, mount.path("root")),
        (4, sandbox.repo()),
    ] {
        sandbox.write(
            "draft",
            Sandbox::manifest(&[("version", &number.to_string())], ""),
        );
        sandbox
            .sh(&format!(
                "cd {place:?}; mv a-deps.toml a-deps.toml~; mv draft a-deps.toml"
            ))
            .ok();
        mount.wait();
        assert_eq!(
            (version(&mount, "a"), generation(&mount)),
            (number.to_string(), number)
        );
    }
}

#[test]
fn a_checkout_of_fifty_files_or_a_new_directory_makes_one_update() {
    let sandbox = Sandbox::new();
    sandbox.write("turnkey.toml", "[cells.a]\nnix = 'a.nix'");
    sandbox.write("a.nix", super::derivation("cat ${./data}/sub/* >version"));
    let fill = |text: &str| {
        format!("mkdir -p data/sub; for n in $(seq 50); do printf {text} >data/sub/$n; done")
    };
    let commit = "git add .; git commit -qm x";
    sandbox
        .sh(&format!(
            "git init -q; {}; {commit}; {}; {commit}",
            fill("o"),
            fill("n")
        ))
        .ok();
    let mount = sandbox.mount(&[]);
    for (number, script, letter) in [
        (2, "git checkout -q HEAD~".to_owned(), "o"),
        (
            3,
            format!(
                "mkdir x; (cd x; {}); mv data gone; mv x/data data",
                fill("m")
            ),
            "m",
        ),
        (
            4,
            "for n in data/sub/*; do printf w >$n; done".to_owned(),
            "w",
        ),
    ] {
        sandbox.sh(&script).ok();
        mount.wait();
        assert_eq!(version(&mount, "a"), letter.repeat(50));
        assert_eq!(generation(&mount), number);
    }
}

#[test]
fn one_change_among_fifty_cells_is_one_evaluation_and_one_build() {
    let names: Vec<String> = (0..50).map(|n| format!("c{n}")).collect();
    let sandbox = repository(&names.iter().map(String::as_str).collect::<Vec<_>>());
    let spy = Spy::new(&sandbox);
    let mount = sandbox.mount(&[]);
    assert_eq!((spy.take(), generation(&mount)), ((1, 1), 1));
    let others = || {
        sandbox
            .sh("stat -c '%i %y' ../view/external/c?/version")
            .ok()
    };
    let before = others();
    sandbox.set_version("c17", "2");
    mount.wait();
    assert_eq!((spy.take(), version(&mount, "c17")), ((1, 1), "2".into()));
    assert_eq!(others(), before);
}

#[test]
fn random_saves_and_failures_end_on_the_last_save() {
    let sandbox = repository(&["a", "b"]);
    let mount = sandbox.mount(&[]);
    let mut random = fastrand::Rng::with_seed(9);
    for _ in 0..4 {
        let mut last = [0; 2];
        for turn in 0..6 {
            last[turn % 2] = random.u8(..5);
            let script = if last[turn % 2] == 0 { "exit 1" } else { "" };
            let manifest = Sandbox::manifest(&[("version", &last[turn % 2].to_string())], script);
            let place = if random.bool() {
                sandbox.repo()
            } else {
                mount.path("root")
            };
            fs::write(
                place.join(["a-deps.toml", "b-deps.toml"][turn % 2]),
                manifest,
            )
            .unwrap();
            std::thread::sleep(std::time::Duration::from_millis(random.u64(..150)));
        }
        assert_eq!(mount.turnkey(&["wait"]).code, i32::from(last.contains(&0)));
        if !last.contains(&0) {
            assert_eq!(
                [version(&mount, "a"), version(&mount, "b")],
                last.map(|n| n.to_string())
            );
        }
    }
}
