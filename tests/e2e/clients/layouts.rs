//! The generated files follow the repository while it is mounted.

use crate::harness::Sandbox;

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
