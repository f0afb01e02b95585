//! The ways to define a Nix cell, and the places that a repository can be in.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use super::{cell, derivation, repository, version};
use crate::harness::{Run, Sandbox};

#[test]
fn editing_the_configuration_adds_overrides_and_removes_cells() {
    let sandbox = repository(&["a", "b"]);
    let mount = sandbox.mount(&[]);
    let listed = || sandbox.sh("cd ../view/external; grep . */version").ok();
    sandbox.write(
        "x.nix",
        format!("{{ deep.er = {}; }}", derivation("printf x >version")),
    );
    sandbox.set_version("b", "2");
    let system = format!("{}-linux", std::env::consts::ARCH);
    let declared = format!(
        "[cells.a]\nflake = '.#b-cell'\n[cells.long]\nflake = '.#packages.{system}.a-cell^out'\n\
         [cells.x]\nnix = 'x.nix'\nattr = 'deep.er'"
    );
    sandbox.write("turnkey.toml", &declared);
    mount.wait();
    assert_eq!(
        listed(),
        "a/version:2\nb/version:2\nlong/version:1\nx/version:x\n"
    );

    sandbox.write("turnkey.toml", format!("discover = false\n{declared}"));
    mount.wait();
    assert_eq!(listed(), "a/version:2\nlong/version:1\nx/version:x\n");

    sandbox.sh("rm turnkey.toml").ok();
    mount.wait();
    assert_eq!(listed(), "a/version:1\nb/version:2\n");
}

#[test]
fn a_broken_configuration_is_reported_and_the_view_stays_up() {
    let sandbox = repository(&["a"]);
    let mount = sandbox.mount(&[]);
    sandbox.write("turnkey.toml", "acess_policy = 'ci'");
    sandbox.set_version("a", "2");
    mount
        .turnkey(&["wait"])
        .fails(1, "did you mean `access_policy`?");
    assert_eq!(version(&mount, "a"), "1");
    sandbox.write("turnkey.toml", "access_policy = 'ci'");
    mount.wait();
    assert_eq!(
        (version(&mount, "a"), mount.status()["policy"].take()),
        ("2".into(), "ci".into())
    );
}

#[test]
fn after_a_restart_the_last_generation_is_there_while_it_is_checked() {
    let sandbox = repository(&["a"]);
    drop(sandbox.mount(&[]));
    sandbox.set_version("a", "2");
    let evaluation = sandbox.hold_evaluation();
    let mount = sandbox.start_mount(&["--policy", "lenient"]);
    assert_eq!(
        (version(&mount, "a"), cell(&mount, "a")["state"].take()),
        ("1".into(), "Syncing".into())
    );
    evaluation.release();
    mount.wait();
    assert_eq!(version(&mount, "a"), "2");
}

#[test]
fn the_toolchain_is_links_to_the_real_programs() {
    let sandbox = repository(&["toolchain-profile"]);
    let tool = [("libexec/tool", "#!/bin/sh\necho ran")];
    sandbox.set_cell(
        "toolchain-profile",
        &tool,
        "chmod +x libexec/tool; mkdir bin; ln -s $out/libexec/tool bin/",
    );
    let mount = sandbox.mount(&[]);
    assert_eq!(
        sandbox
            .sh("test -L ../view/bin/tool; ../view/bin/tool; ls ../view/external")
            .ok(),
        "ran\n"
    );
    sandbox.set_version("toolchain-profile", "no programs");
    mount.wait();
    assert_eq!(sandbox.sh("ls ../view/bin").ok(), "");
}

#[test]
fn a_mount_inside_a_flake_that_is_not_in_git_is_never_copied() {
    let sandbox = repository(&["a"]);
    let point = sandbox.repo().join("view");
    let mount = sandbox.start_mount_with(
        sandbox
            .command("turnkey")
            .args(["mount", "view", "--policy", "strict"]),
        &point,
    );
    mount.wait();
    sandbox.set_version("a", "2");
    mount.wait();
    assert_eq!(version(&mount, "a"), "2");
}

#[test]
fn a_flake_may_lie_at_any_path_and_below_the_top_of_git() {
    let sandbox = repository(&["a"]);
    for name in [&b"plain"[..], b"a b#c?d%41'\"${x}\n\xff"] {
        for git in ["true", "git init -q; git add ."] {
            let top = sandbox
                .path(git.len().to_string())
                .join(OsStr::from_bytes(name));
            let script = format!(
                r#"mkdir -p "$0/sub"; cp * "$0/sub"; cd "$0"; {git}; cd sub; turnkey check"#
            );
            let checked = sandbox.command("sh").args(["-ec", &script]).arg(&top).run();
            assert!(checked.ok().starts_with("a  ok"));
        }
    }
}

#[test]
fn text_in_the_configuration_is_never_nix_code() {
    let sandbox = Sandbox::new();
    let name = r#"a"${b}\ c.nix"#;
    sandbox.write(name, format!(r#"{{ "\${{x}}" = {}; }}"#, derivation("")));
    sandbox.write(
        "turnkey.toml",
        format!("[cells.a]\nnix = '{name}'\nattr = '${{x}}'"),
    );
    assert!(sandbox.turnkey(&["check"]).ok().starts_with("a  ok"));
}

#[test]
fn a_service_with_a_bare_path_and_no_features_finds_nix() {
    let sandbox = repository(&["a"]);
    let found = sandbox
        .sh(r#"PATH=${PATH#*:}; dirname "$(command -v nix)""#)
        .ok();
    sandbox
        .sh(&format!(
            "mkdir ~/.nix-profile; ln -s {:?} ~/.nix-profile/bin",
            found.trim()
        ))
        .ok();
    let settings = sandbox
        .sh(r#"echo "$NIX_CONFIG" | grep -v experimental"#)
        .ok();
    let mut check = sandbox.command("turnkey");
    check
        .arg("check")
        .env("PATH", "/nonexistent")
        .env("NIX_CONFIG", settings);
    assert!(check.run().ok().starts_with("a  ok"));
}
