//! A sandbox with a repository, a Nix store and a mount.
