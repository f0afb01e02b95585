//! `Cargo.lock`. The cell is a directory source, as `cargo vendor --versioned-dirs` makes it.

mod ecosystem;
mod git;
mod lock;
mod registry;
mod settings;
mod wrapper;

pub(super) use ecosystem::Cargo;
