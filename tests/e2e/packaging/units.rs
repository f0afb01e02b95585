//! What the modules compute, which needs only Nix itself.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use serde_json::{Value, json};

use super::evaluate;
use crate::harness::{Run, Sandbox, require};

/// `part` of `nix/tests/render.nix` for these mounts, with the program under test as the package.
fn render(sandbox: &Sandbox, part: &str, mounts: &Value) -> Value {
    let package = sandbox.path("package");
    if fs::create_dir(&package).is_ok() {
        let bin = Path::new(env!("CARGO_BIN_EXE_turnkey")).parent().unwrap();
        std::os::unix::fs::symlink(bin, package.join("bin")).unwrap();
    }
    let options = json!({ "package": package, "accessPolicy": "lenient", "mounts": mounts });
    let body =
        format!(r#"(import (top + "/nix/tests/render.nix") {{ json = getEnv "JSON"; }}).{part}"#);
    evaluate(sandbox, &body, &[("JSON", &options.to_string())])
}

#[test]
fn systemd_accepts_both_kinds_of_unit() {
    require("systemd-analyze");
    let sandbox = Sandbox::new();
    let mounts = json!({ "work": {
        "user": "me", "repo": "/a \"b\" 'c' %h $HOME ${X}", "mountPoint": "/x\\n;\nUser=root",
        "accessPolicy": "ci", "blockTimeout": 7, "allowOther": true, "allowSteps": true,
        "environment": { "A": "100% \"$B\"\nUser=root" },
    }});
    let [system, user] = ["system", "user"].map(|kind| {
        let unit = render(&sandbox, &format!("{kind}.turnkey-work"), &mounts);
        let unit = unit.as_str().unwrap().to_owned();
        sandbox.write("turnkey-work.service", &unit);
        let verify = format!("systemd-analyze --{kind} --man=no verify ./turnkey-work.service");
        // It only warns of a line that it ignores.
        let said = sandbox.sh(&format!("{verify} 2>&1")).ok();
        assert!(!said.contains("turnkey-work"), "{said}");
        unit
    });
    insta::assert_snapshot!(system, @r#"
    [Install]
    WantedBy=multi-user.target
    [Service]
    Environment=PATH=/run/wrappers/bin:/etc/profiles/per-user/me/bin:/run/current-system/sw/bin:/usr/bin "A=100%% \"$B\"\nUser=root"
    ExecStart="$SANDBOX/package/bin/turnkey" "mount" "--repo" "/a \"b\" 'c' %%h $$HOME $${X}" "--policy" "ci" "--block-timeout" "7" "--allow-other" "--allow-steps" "/x\\n;\nUser=root"
    KillMode=mixed
    Restart=on-failure
    RestartSec=5
    Type=notify
    User=me
    [Unit]
    After=network.target nix-daemon.socket
    Description=Turnkey view work
    Documentation=man:turnkey(1)
    RequiresMountsFor="/a \"b\" 'c' %%h $HOME ${X}" "/"
    StartLimitIntervalSec=0
    X-Turnkey-Defaults=lenient 300
    "#);
    assert!(user.contains(" \"PATH=/run/wrappers/bin:"), "{user}");
    assert!(!user.contains("\nUser="), "{user}");
}

#[test]
fn the_generated_command_line_and_settings_make_a_mount() {
    let sandbox = Sandbox::new();
    sandbox.flake(&["a"]);
    let point = sandbox.path("the \"view\" %h $HOME");
    for (own, policy) in [(None, "lenient"), (Some("strict"), "strict")] {
        let mounts = json!({ "work": {
            "repo": sandbox.repo(), "mountPoint": point,
            "accessPolicy": own, "blockTimeout": 60, "allowSteps": true,
        }});
        let settings = toml::to_string(&render(&sandbox, "settings", &mounts)).unwrap();
        sandbox.write(sandbox.path("home/.config/turnkey/config.toml"), settings);
        let words = render(&sandbox, "commands.work", &mounts);
        let words: Vec<String> = serde_json::from_value(words).unwrap();
        let mut command = sandbox.command(&words[0]);
        command.args(&words[1..]).current_dir("/");
        let mount = sandbox.start_mount_with(&mut command, &point);
        mount.wait();
        assert_eq!(mount.read("external/a/version"), "1");
        assert_eq!(mount.status()["policy"], policy);
    }
}

#[test]
fn a_shared_mount_point_a_relative_path_and_a_bad_name_are_caught() {
    let mounts = json!({
        "a": { "repo": "/r", "mountPoint": "/m/x" },
        "b": { "repo": "~/r", "mountPoint": "/m//./x/" },
        "c d": { "repo": "/r", "mountPoint": "view" },
        "e": { "repo": "/r", "environment": { "A=B": "" } },
        "f": { "repo": "/r/" },
    });
    let complaints = render(&Sandbox::new(), "complaints", &mounts);
    let complaints: Vec<String> = serde_json::from_value(complaints).unwrap();
    insta::assert_snapshot!(complaints.join("\n"), @r#"
    turnkey.fuse.mounts.a and turnkey.fuse.mounts.b have the same mountPoint. Give each its own.
    turnkey.fuse.mounts.b.repo is "~/r", but it must be an absolute path.
    turnkey.fuse.mounts."c d" names a systemd unit, so it may have only letters, digits and "_.-".
    turnkey.fuse.mounts.c d.mountPoint is "view", but it must be an absolute path.
    turnkey.fuse.mounts.e.environment."A=B" names a variable, so it may have only letters, digits and "_".
    turnkey.fuse.mounts.e and turnkey.fuse.mounts.f have the same repo. Give each its own.
    "#);
}

#[test]
fn the_manual_lists_every_option_with_its_default_and_description() {
    // This much of `lib` leaves each declaration as it was written.
    let body = r#"
        let
          lib = {
            mkOption = option: option;
            mkEnableOption = name: { default = false; description = "Whether to enable ${name}."; };
            literalMD = text: text;
            types = { attrsOf = type: type; submodule = module: module.options; };
          };
          top' = (import (top + "/nix/nixos.nix") { inherit lib; config = { }; pkgs = { }; }).options.turnkey.fuse;
          default = o: o.defaultText or (if o ? default then "`${toJSON o.default}`" else "required");
          rows = prefix: set:
            map (n: "| `${prefix}${n}` | ${default set.${n}} | ${set.${n}.description} |") (attrNames set);
        in rows "" top' ++ rows "mounts.NAME." top'.mounts.type"#;
    let declared = evaluate(&Sandbox::new(), body, &[]);
    let declared: BTreeSet<String> = serde_json::from_value(declared).unwrap();
    let (_, options) = include_str!("../../../docs/nix.md")
        .split_once("| Option |")
        .unwrap();
    let rows = options.lines().skip(2).take_while(|line| !line.is_empty());
    assert_eq!(rows.map(String::from).collect::<BTreeSet<_>>(), declared);
}

#[test]
fn the_lock_file_is_complete_and_every_nix_file_parses() {
    require("nix");
    let sandbox = Sandbox::new();
    let mut copy = sandbox.command("sh");
    copy.args(["-ec", r#"cp -r "$0"/flake.* "$0"/nix ."#]);
    copy.arg(env!("CARGO_MANIFEST_DIR")).run().ok();
    let parse = "nix-instantiate --parse $(find . -name '*.nix')";
    sandbox.sh(parse).ok();
    let lock = "nix flake metadata --offline --no-update-lock-file --json path:.";
    let inputs = &sandbox.sh(lock).json()["locks"]["nodes"]["root"]["inputs"];
    assert_eq!(*inputs, json!({ "nixpkgs": "nixpkgs" }));
}
