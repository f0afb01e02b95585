//! `--backend links`.

use std::fs;

use rustix::process::Signal;

use crate::harness::Sandbox;

const LINKS: &[&str] = &["--backend", "links"];

#[test]
fn a_view_of_links_has_the_same_layout_and_follows_the_configuration() {
    let sandbox = Sandbox::new();
    sandbox.flake(&["a", "toolchain-profile"]);
    let tool = [("bin/tool", "#!/bin/sh\necho tool")];
    sandbox.set_cell("toolchain-profile", &tool, "chmod +x bin/tool");
    sandbox.write("turnkey.toml", "layout = 'buck2'");
    let mount = sandbox.mount(LINKS);
    let listing = || sandbox.sh("ls -A ../view | xargs").ok();
    assert!(sandbox.mount_points().is_empty());
    assert_eq!(
        listing(),
        ".buck2 .buckconfig .buckroot bin buck-out external root\n"
    );
    assert!(mount.read(".buckconfig").contains("a = external/a\n"));
    let script = r#"tool; cat "$TURNKEY_VIEW/external/a/version""#;
    let output = mount.turnkey(&["exec", "--", "sh", "-c", script]);
    assert_eq!(output.ok(), "tool\n1");

    sandbox.write(mount.path("root/turnkey.toml"), "outputs = ['out']");
    mount.wait();
    assert_eq!(listing(), "bin external out root\n");
    mount.turnkey(&["unmount"]).ok();
    assert_eq!(listing(), "\n");
    assert!(sandbox.repo().join("flake.nix").exists());
}

#[test]
fn a_killed_view_may_be_deleted_and_mounted_again() {
    let sandbox = Sandbox::new();
    sandbox.write("turnkey.toml", "");
    let mut mount = sandbox.mount(LINKS);
    mount.daemon.signal(Signal::KILL);
    mount.daemon.finish();
    fs::remove_dir_all(&mount.point).unwrap();
    assert_eq!(sandbox.mount(LINKS).read("root/turnkey.toml"), "");
}

#[test]
fn either_backend_takes_over_from_a_killed_view_of_links() {
    let sandbox = Sandbox::new();
    sandbox.flake(&["a"]);
    for options in [LINKS, LINKS, &[]] {
        let mut mount = sandbox.mount(options);
        assert_eq!(mount.read("external/a/version"), "1");
        let again = sandbox.turnkey(&["mount", "--backend", "links", "../view"]);
        assert_ne!(again.code, 0, "{again}");
        if options == LINKS {
            mount.daemon.signal(Signal::KILL);
            mount.daemon.finish();
            assert_eq!(mount.read("external/a/version"), "1");
        }
    }
    assert_eq!(fs::read_dir(sandbox.path("view")).unwrap().count(), 0);
}
