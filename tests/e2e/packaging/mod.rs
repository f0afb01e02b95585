//! The flake and its modules.
