//! Asks Nix for derivations, and finds out what each answer depends on.
//!
//! One run of Nix answers many [`Item`]s in turn, through the Nix code in `report.nix`. A `nix`
//! cell is evaluated where it lies, and traced. A flake cannot be: Nix first copies all of it, so
//! the trace would name every file. It is evaluated by the first of these that gives the right answer:
//!
//! 1. [`copied`] traces a copy that holds only the files that Nix turns out to need. Its `self`
//!    has made-up Git attributes, which report being used.
//! 2. If they are used, the same is done with the true attributes.
//! 3. If the answer depends on the store path of the flake as a whole, [`whole_flake`] has Nix
//!    evaluate the flake itself, and the answer depends on every file in it.

mod code_hints;
mod copied;
mod evaluator;
mod files;
mod installable;
mod item;
mod local_flake;
mod run;
mod session;
mod sparse_copy;
mod trace_builder;
mod transcript;
mod whole_flake;
mod whole_source;

pub(crate) use evaluator::{evaluate_files, evaluate_flake};
pub(crate) use installable::{Installable, attribute_path};
pub(crate) use item::{Answer, Found, Item, Key, Question};
pub(crate) use session::Session;
