# fuse3 is left out: its fusermount3 is not setuid, and would hide the machine's.
{ pkgs, turnkey }:
pkgs.mkShell {
  inputsFrom = [ turnkey ];
  packages = turnkey.nativeCheckInputs ++ [
    pkgs.actionlint
    pkgs.cargo-deny
    pkgs.clippy
    pkgs.nixfmt
    pkgs.rust-analyzer
    pkgs.rustfmt
    pkgs.shellcheck

    # What the end-to-end tests run.
    pkgs.bashInteractive
    pkgs.direnv
    pkgs.fish
    pkgs.go
    pkgs.inotify-tools
    pkgs.nix
    pkgs.nodejs
    pkgs.sqlite
    pkgs.systemd
    pkgs.util-linux
    pkgs.uv
    pkgs.watchman
    # The tests' builders get this one program. Its links would hide the real coreutils.
    (pkgs.pkgsStatic.busybox.override { enableAppletSymlinks = false; })
  ];
}
