# Enough of nixpkgs, beside its real `lib`, to evaluate the flake and the modules. Nothing builds.
{ lib, system }:
let
  package =
    name: attrs:
    attrs
    // {
      inherit name;
      type = "derivation";
      outPath = "/nix/store/00000000000000000000000000000000-${name}";
      overrideAttrs = change: package name (attrs // change attrs);
    };
  platform = lib.systems.elaborate system;

  pkgs =
    lib.genAttrs [
      "actionlint"
      "bashInteractive"
      "cargo-deny"
      "clippy"
      "direnv"
      "fish"
      "git"
      "gitMinimal"
      "glibcLocales"
      "go"
      "inotify-tools"
      "installShellFiles"
      "libarchive"
      "nix"
      "nixfmt"
      "nixfmt-tree"
      "nodejs"
      "openssl"
      "python3"
      "rust-analyzer"
      "rustfmt"
      "shellcheck"
      "sqlite"
      "systemd"
      "unzip"
      "util-linux"
      "uv"
      "watchman"
      "zip"
      "zstd"
    ] (name: package name { version = "99"; })
    // {
      inherit lib;
      callPackage = file: _: import file (builtins.intersectAttrs (lib.functionArgs (import file)) pkgs);
      formats = lib.genAttrs [ "ini" "toml" ] (
        _: _: {
          type = lib.types.attrsOf lib.types.anything;
          generate = _: value: package (builtins.hashString "md5" (builtins.toJSON value)) { inherit value; };
        }
      );
      mkShell = package "shell";
      pkgsStatic.busybox.override = package "busybox";
      runCommand = name: attrs: _: package name attrs;
      rustPlatform.buildRustPackage = attrs: package attrs.pname attrs;
      stdenv.buildPlatform = platform;
      stdenv.hostPlatform = platform;
      testers.runNixOSTest = package "vm-test";
      writeTextDir = name: text: package name { inherit text; };
    };
in
pkgs
