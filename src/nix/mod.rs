//! Talking to Nix.
