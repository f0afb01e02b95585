use super::{commit, declare, failure};
use crate::harness::Sandbox;

fn change(file: &str, from: u8, to: u8) -> String {
    format!("--- a/{file}\n+++ b/{file}\n@@ -1 +1 @@\n-{from}\n+{to}\n")
}

#[test]
fn patches_apply_in_order_and_one_that_does_not_keeps_the_last_good_content() {
    let sandbox = Sandbox::new();
    commit(&sandbox, "up", "echo 1 >version");
    declare(&sandbox, "git = '../up'\npatches = ['fixes/z.diff']");
    let mount = sandbox.start_mount(&[]);
    assert!(failure(&mount).contains("fixes/z.diff"));

    sandbox.write("fixes/z.diff", change("version", 1, 2));
    sandbox.write(".turnkey/patches/c/b.patch", change("version", 3, 4));
    sandbox.write(".turnkey/patches/c/a.patch", change("version", 2, 3));
    mount.wait();
    assert_eq!(mount.read("external/c/version"), "4\n");

    sandbox
        .sh("rm ../view/root/.turnkey/patches/c/a.patch")
        .ok();
    let error = failure(&mount);
    assert!(
        error.contains("b.patch: version: hunk 1 (@@ -1 +1 @@) does not apply"),
        "{error}"
    );
    assert_eq!(mount.read("external/c/version"), "4\n");
    sandbox.sh("rm -r .turnkey").ok();
    mount.wait();
    assert_eq!(mount.read("external/c/version"), "2\n");
}

#[test]
fn a_nix_cell_is_patched_even_behind_a_link_into_the_store() {
    let sandbox = Sandbox::new();
    sandbox.flake(&["c"]);
    let flake = sandbox.read("flake.nix");
    sandbox.write(
        "flake.nix",
        flake.replace(
            "${spec.script or \"\"}",
            r#"ln -s ${builtins.toFile "linked" "1\n"} linked"#,
        ),
    );
    let mount = sandbox.mount(&[]);
    assert_eq!(mount.read("external/c/linked"), "1\n");
    sandbox.write(".turnkey/patches/c/fix.patch", change("linked", 1, 2));
    mount.wait();
    assert_eq!(mount.read("external/c/linked"), "2\n");

    sandbox.set_version("c", "next");
    mount.wait();
    assert_eq!(
        mount.read("external/c/version") + &mount.read("external/c/linked"),
        "next2\n"
    );
    assert!(
        mount
            .turnkey(&["provenance", "c"])
            .ok()
            .contains("fix.patch")
    );
}
