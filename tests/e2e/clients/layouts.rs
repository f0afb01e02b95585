//! The generated files follow the repository while it is mounted.

use crate::harness::{Run, Sandbox};

#[test]
fn buck2s_files_follow_the_settings_and_the_cells() {
    let sandbox = Sandbox::new();
    sandbox.flake(&["a"]);
    let mount = sandbox.mount(&[]);
    let listing = || sandbox.sh("ls -A ../view | xargs").ok();
    assert_eq!(listing(), "external root\n");

    sandbox.write(".buckroot", "");
    sandbox.write("more", "[buck2]\nfile_watcher = notify\n");
    sandbox.write(".buckconfig", "<file:more>\n");
    mount.wait();
    assert_eq!(
        listing(),
        ".buck2 .buckconfig .buckroot buck-out external root\n"
    );
    assert!(mount.path("root/.buckroot").exists());
    assert!(mount.read("external/a/BUCK").contains("export_cell()"));
    sandbox.write(mount.path("buck-out/v2/log"), "kept");

    sandbox.write("more", "[buck2]\nfile_watcher = watchman\n");
    mount.wait();
    assert!(mount.read(".buckconfig").contains("watcher = watchman\n"));
    sandbox.flake(&["a", "b"]);
    mount.wait();
    assert!(mount.read(".buckconfig").contains("b = external/b\n"));
    assert_eq!(mount.read("buck-out/v2/log"), "kept");
    assert!(!sandbox.repo().join("buck-out").exists());
}

#[test]
fn a_broken_buckconfig_or_a_forbidden_name_leaves_the_view_as_it_was() {
    let sandbox = Sandbox::new();
    sandbox.flake(&["a"]);
    sandbox.write(".buckconfig", "");
    let mount = sandbox.mount(&[]);
    let view = || {
        let script = "cd ../view; ls external; cat .buckconfig external/a/version";
        sandbox.sh(script).ok()
    };
    let before = view();

    sandbox.write(".buckconfig", "[cells\n");
    mount.turnkey(&["wait"]).fails(1, ".buckconfig: line 1");
    assert_eq!(view(), before);
    sandbox.write(".buckconfig", "");
    mount.wait();

    sandbox.flake(&["a", "root"]);
    let refusal = "Buck2 cannot have a cell named `root`";
    mount.turnkey(&["wait"]).fails(1, refusal);
    assert_eq!(view(), before);
    sandbox.flake(&["a"]);
    mount.wait();

    sandbox.write("turnkey.toml", "[cells.none]\npath = 'tree'");
    sandbox.write("tree/file", "");
    mount.turnkey(&["wait"]).fails(1, "named `none`");
    assert_eq!(view(), before);
    sandbox.sh("rm .buckconfig").ok();
    mount.wait();
    assert!(mount.path("external/none/file").exists());
}

#[test]
fn a_saved_setting_is_in_the_top_buckconfig_at_once() {
    let sandbox = Sandbox::new();
    sandbox.flake(&["a"]);
    sandbox.write(".buckconfig", "");
    let _mount = sandbox.mount(&[]);
    let script = r#"cd ../view
        for i in 1 2 3 4 5; do
            printf '[my]\nkey = %s\n' $i >root/.buckconfig
            sed -n 's/^  key = //p' .buckconfig
        done"#;
    assert_eq!(sandbox.sh(script).ok(), "1\n2\n3\n4\n5\n");
}

/// The mount knows Buck2 by name, so much can be tried with a script of that name that prints a file.
fn install_fake_buck2(sandbox: &Sandbox) {
    sandbox.script(
        "../bin/buck2",
        r#"while read -r line; do echo "$line"; done <"$1""#,
    );
}

#[test]
fn buck2_alone_misses_the_root_marker_and_meets_the_policy_at_its_settings() {
    let sandbox = Sandbox::new();
    sandbox.flake(&["a", "b"]);
    sandbox.write(".buckroot", "");
    sandbox
        .sh("git init -q; git add -A; git commit -qm first")
        .ok();
    install_fake_buck2(&sandbox);
    let mount = sandbox.mount(&["--policy=strict", "--cache=full"]);
    let buck2 = |path: &str| sandbox.command("buck2").arg(mount.path(path)).start();
    for _ in 0..2 {
        assert_eq!(sandbox.sh("git -C ../view/root status -s").ok(), "");
        assert_ne!(buck2("root/.buckroot").finish().code, 0);
    }

    let settled = buck2(".buckconfig").finish().ok();
    let hold = sandbox.hold_build("a");
    sandbox.set_version("a", "2");
    hold.reached();
    let mut waiting = buck2(".buckconfig");
    mount.wait_for_blocked(1);
    assert!(mount.read(".buckconfig").contains("a = external/a\n"));
    hold.release();
    assert_eq!(waiting.finish().ok(), settled, "the daemon would restart");

    let hold = sandbox.hold_build("a");
    sandbox.set_cell("a", &[], "exit 1");
    hold.reached();
    let mut waiting = buck2(".buckconfig");
    mount.wait_for_blocked(1);
    hold.release();
    let refused = waiting.finish().ok();
    for line in ["a = .buck2/unavailable/a\n", "b = external/b\n"] {
        assert!(refused.contains(line), "{refused}");
    }
}

#[test]
fn a_switch_that_could_overflow_buck2s_watcher_restarts_its_daemon() {
    let sandbox = Sandbox::new();
    sandbox.flake(&["a"]);
    sandbox.write(".buckconfig", "");
    install_fake_buck2(&sandbox);
    let mount = sandbox.mount(&[]);
    let settings_with = |files: u32| {
        let script = format!("for i in $(seq {files}); do : >$i; done");
        sandbox.set_cell("a", &[], &script);
        mount.wait();
        sandbox
            .sh("ls ../view/external/a >/dev/null; buck2 ../view/.buckconfig")
            .ok()
    };
    let first = settings_with(1);
    assert_eq!(settings_with(100), first);
    let restarted = settings_with(4200);
    assert_ne!(restarted, first);
    assert_eq!(settings_with(4201), restarted);
}

#[test]
fn a_switch_during_a_buck2_command_restarts_its_daemon() {
    let sandbox = Sandbox::new();
    sandbox.flake(&["a"]);
    sandbox.write(".buckconfig", "");
    install_fake_buck2(&sandbox);
    let mount = sandbox.mount(&[]);
    mount.wait();
    let hold = sandbox.hold_build("action");
    let build = r#": <../view/.buckconfig; { echo >"$1.reached"; cat; } <"$1""#;
    sandbox.script("../bin/buck2-build", build);
    let settings = || sandbox.sh("buck2 ../view/.buckconfig").ok();
    let before = settings();
    let mut command = sandbox.command("buck2-build");
    let mut building = command.arg(sandbox.path("holds/action")).start();
    hold.reached();
    sandbox.set_version("a", "2");
    mount.wait();
    hold.release();
    building.finish().ok();
    assert_ne!(settings(), before);
}
