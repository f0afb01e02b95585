//! The flake and the modules in the real module system, when `NIXPKGS_LIB` names a copy of
//! nixpkgs or of its `lib`, and `HOME_MANAGER` one of home-manager.

use std::env;

use serde_json::{Value, json};

use super::evaluate;
use crate::harness::{Sandbox, skip_optional};

/// Evaluates `body` with `lib`, a stand-in `pkgs`, and `outputsOf`, which calls a flake with them.
fn with_lib(sandbox: &Sandbox, body: &str, variables: &[(&str, &str)]) -> Option<Value> {
    let Ok(nixpkgs) = env::var("NIXPKGS_LIB") else {
        skip_optional("NIXPKGS_LIB is not set");
        return None;
    };
    let body = format!(
        r#"let
          copy = /. + getEnv "NIXPKGS_LIB";
          lib = import (if pathExists (copy + "/lib") then copy + "/lib" else copy);
          pkgsFor = system: import (top + "/nix/tests/stand-in.nix") {{ inherit lib system; }};
          pkgs = pkgsFor "x86_64-linux";
          nixpkgs = {{ inherit lib; legacyPackages = lib.genAttrs lib.platforms.linux pkgsFor; }};
          outputsOf = flake: lib.fix (self: (import (flake + "/flake.nix")).outputs {{ inherit self nixpkgs; }});
        in {body}"#
    );
    let variables = [&[("NIXPKGS_LIB", &*nixpkgs)], variables].concat();
    Some(evaluate(sandbox, &body, &variables))
}

#[test]
fn both_modules_take_good_values_and_refuse_bad_ones() {
    let body = r#"import (top + "/nix/tests/modules.nix") { inherit lib pkgs; }"#;
    if let Some(failures) = with_lib(&Sandbox::new(), body, &[]) {
        assert_eq!(failures, json!([]));
    }
}

#[test]
fn the_flake_and_its_template_evaluate() {
    let body = r#"
        let flake = outputsOf top; package = flake.packages.aarch64-linux.default;
        in {
          checks = lib.mapAttrs (_: check: check.name) flake.checks.x86_64-linux;
          program = baseNameOf flake.apps.aarch64-linux.default.program;
          others = map (output: output.name) [
            flake.devShells.x86_64-linux.default
            flake.formatter.x86_64-linux
            (flake.overlays.default pkgs pkgs).turnkey-fuse
          ];
          scripts = isString (package.postInstall + package.env.TURNKEY_PACKAGED_PATH);
          # lib.fileset needs Nix 2.18.
          source = lib.versionOlder nixVersion "2.18" || pathExists "${package.src}/src/main.rs";
          cell = (outputsOf flake.templates.default.path).packages.x86_64-linux.greeting-cell.text;
        }"#;
    let expected = json!({
        "checks": {
            "clippy": "turnkey-fuse", "modules": "turnkey-modules", "package": "turnkey-fuse",
            "rustfmt": "turnkey-fuse", "vm": "vm-test",
        },
        "program": "turnkey", "others": ["shell", "nixfmt-tree", "turnkey-fuse"],
        "scripts": true, "source": true, "cell": "hello\n",
    });
    if let Some(outputs) = with_lib(&Sandbox::new(), body, &[]) {
        assert_eq!(outputs, expected);
    }
}

#[test]
fn home_manager_itself_writes_the_unit_and_the_settings() {
    let Ok(home_manager) = env::var("HOME_MANAGER") else {
        return skip_optional("HOME_MANAGER is not set");
    };
    let sandbox = Sandbox::new();
    // home-manager takes these two modules from nixpkgs.
    sandbox.write(
        "nixos/modules/misc/assertions.nix",
        "{ lib, ... }: { options = lib.genAttrs [ \"assertions\" \"warnings\" ] \
         (_: lib.mkOption { type = with lib.types; listOf raw; default = [ ]; }); }",
    );
    sandbox.write(
        "nixos/modules/misc/meta.nix",
        "{ lib, ... }: { options.meta = lib.mkOption { type = lib.types.raw; }; }",
    );
    let body = r#"
        let
          standIn = pkgs // {
            path = ./.;
            writeTextFile = file: { outPath = toFile "unit" file.text; };
          };
          home = import (/. + getEnv "HOME_MANAGER" + "/modules") {
            pkgs = standIn;
            minimal = true;
            check = false;
            configuration = {
              imports = [ (outputsOf top).homeModules.default ];
              # This one needs more of nixpkgs than the stand-in has.
              disabledModules = [ "services-modular" ];
              _module.args.pkgs = lib.mkForce standIn;
              home = { username = "me"; homeDirectory = "/home/me"; stateVersion = "25.11"; };
              turnkey.fuse = { enable = true; accessPolicy = "ci"; mounts.work = { repo = "/r %h"; mountPoint = "/m"; }; };
            };
          };
          files = home.config.xdg.configFile;
        in {
          settings = files."turnkey/config.toml".source.value;
          unit = readFile (dirOf files."systemd/user/default.target.wants/turnkey-work.service".source);
        }"#;
    let Some(files) = with_lib(&sandbox, body, &[("HOME_MANAGER", &home_manager)]) else {
        return;
    };
    let settings = json!({ "access_policy": "ci", "block_timeout": 300 });
    assert_eq!(files["settings"], settings);
    let unit = files["unit"].as_str().unwrap();
    let command = "/bin/turnkey\" \"mount\" \"--repo\" \"/r %%h\" \"/m\"\n";
    assert!(unit.contains(command), "{unit}");
    assert!(unit.contains(":/home/me/.nix-profile/bin:"), "{unit}");
}
