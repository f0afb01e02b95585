# fuse3 is left out: its fusermount3 is not setuid, and would hide the machine's.
{ pkgs, turnkey }:
pkgs.mkShell {
  inputsFrom = [ turnkey ];
  packages = [
    pkgs.clippy
    pkgs.nixfmt
    pkgs.rust-analyzer
    pkgs.rustfmt
    pkgs.shellcheck
  ];
}
