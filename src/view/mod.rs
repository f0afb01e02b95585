//! What a mount shows.
//!
//! The update loop drives the [`state`] of each cell and hands what to show to a [`backend`].
//! There are two: [`fuse`], which serves the [`filesystem`] to the kernel, and [`symlink_farm`],
//! for machines without FUSE. The [`layout`] adds the files that a build tool needs.

pub(crate) mod backend;
pub(crate) mod checkout;
pub(crate) mod filesystem;
pub(crate) mod fuse;
pub(crate) mod layout;
mod placement;
pub(crate) mod state;
pub(crate) mod symlink_farm;

pub(crate) use placement::Placement;
