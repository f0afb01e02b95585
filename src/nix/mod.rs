//! Nix, driven through the parts of its command line that are the same in every version.
//!
//! [`evaluate`] finds each cell's derivation, and [`observe`] records what that depended on.
//! [`build`] realises the derivations. Every call blocks, and ends early if its [`Nix`] is
//! cancelled. [`fileset`] stands apart: it adds files to the store without evaluating anything.

pub(crate) mod build;
mod client;
mod derivation;
pub(crate) mod evaluate;
pub mod fileset;
mod flake_file;
pub(crate) mod git;
mod log;
pub(crate) mod observe;
pub(crate) mod path_text;
mod settings;
pub(crate) mod store_dir;

pub(crate) use client::Nix;
pub(crate) use derivation::Derivation;
pub(crate) use log::{Listener, Note};
pub(crate) use store_dir::StoreDir;
