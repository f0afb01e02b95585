{ pkgs, turnkey }:
let
  inherit (pkgs) lib;

  # Runs a command where the package would be built, with its source and vendored crates.
  lint =
    name: tool: command:
    turnkey.overrideAttrs (old: {
      pname = "${old.pname}-${name}";
      nativeBuildInputs = old.nativeBuildInputs ++ [ tool ];
      buildPhase = command;
      installPhase = "touch $out";
      doCheck = false;
      dontFixup = true;
    });

  failures = import ./tests/modules.nix { inherit lib pkgs; };
in
{
  package = turnkey;
  clippy = lint "clippy" pkgs.clippy "cargo clippy --offline --all-targets -- --deny warnings";
  rustfmt = lint "rustfmt" pkgs.rustfmt "cargo fmt --check";
  modules =
    assert lib.assertMsg (failures == [ ]) (lib.generators.toPretty { } failures);
    pkgs.runCommand "turnkey-modules" { } "touch $out";
  vm = pkgs.testers.runNixOSTest (import ./tests/vm.nix { inherit turnkey; });
}
