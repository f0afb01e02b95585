//! What Git says about a flake's files. Nix sees only those that Git tracks.

mod index;
mod work_tree;

pub(crate) use index::Index;
pub(crate) use work_tree::{IndexVersion, WorkTree};
