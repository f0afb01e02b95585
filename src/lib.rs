//! Mounts dependencies from lockfiles or Nix as read-only directories that follow the repository.
//! They switch atomically, under an [access policy](policy).

mod cell;
#[doc(hidden)]
pub mod cli;
mod config;
mod daemon;
mod error;
#[cfg(test)]
mod fuzz;
mod nix;
pub mod policy;
mod step;
mod sys;
mod update;
mod view;

pub use cell::symlink;
pub use daemon::{CompositionConfig, CompositionFs, MountHandle};
pub use error::Error;
pub use nix::fileset;
pub use view::state::StateMachine;
