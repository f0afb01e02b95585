//! Where the trees of cells come from, and where they are kept.
//!
//! A [`source`], or each package of a [`lockfile`], is fetched into the [`store`]. Every built cell,
//! from there or from Nix, gets an index, a [`tree`]. The [`history`] records which trees were shown
//! together, and an [`edit`] layer holds the user's changes to one.

pub(crate) mod edit;
pub(crate) mod history;
pub(crate) mod lockfile;
pub(crate) mod source;
pub(crate) mod store;
pub mod symlink;
pub(crate) mod tree;
