//! One view of a monorepo and its Nix-built dependencies, updated atomically under an
//! [access policy](policy).

pub mod fileset;
pub mod policy;
pub mod symlink;

#[doc(hidden)]
pub mod cli;

mod backend;
mod config;
mod control;
mod daemon;
mod dirs;
mod edit;
mod error;
mod fuse;
#[cfg(test)]
mod fuzz;
mod group;
mod history;
mod layout;
mod lexical;
mod links;
mod memory;
mod name;
mod nix;
mod programs;
mod signature;
mod source;
mod state;
mod step;
mod store;
mod stored;
mod text;
mod tree;
mod update;
mod view;

pub use daemon::{CompositionConfig, CompositionFs, MountHandle};
pub use error::Error;
pub use state::StateMachine;
