//! Evaluates a traced copy of a local flake.
//!
//! ```text
//! SCRATCH/flake/            the wrapper: the flake that Nix is given
//!   flake.nix               the user's, with other outputs
//!   flake.lock, INPUT/      the user's lock file, and the inputs that are relative paths
//!   .turnkey-query/         our Nix code and the request
//!     tree/                 the sparse copy, from which the user's outputs are called
//! ```
//!
//! The [`guesser`] fills the copy, Nix evaluates the [`wrapper`], and the [`findings`] of that run
//! say whether each answer is the one that the real flake gives.

mod findings;
mod flake;
mod guesser;
mod source_info;
mod taint;
mod wrapper;

pub(super) use flake::CopiedFlake;
