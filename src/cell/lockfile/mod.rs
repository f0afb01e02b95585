//! `lockfile` cells: the packages that Cargo, Go, npm or a Python installer has pinned.
//!
//! Each tool's rules are one [`Ecosystem`](ecosystem::Ecosystem), listed in [`known`]. It reads a
//! lockfile into a plan. The [`builder`] has the plan fetch each package that the store lacks, and
//! then lay the packages out. No file is copied for that: the cell is an index that points into
//! the packages' store entries.
//!
//! No tracked file changes. [`environment`] puts a wrapper in front of each tool, which picks the
//! cell by the working directory. Node also needs a `node_modules` link in the checkout.

mod builder;
mod cargo;
mod checksum;
mod draft;
mod ecosystem;
mod entry;
mod environment;
mod fetcher;
mod go;
mod invocation;
mod known;
mod npm;
mod parallel;
mod project;
mod python;
mod supply;
#[cfg(test)]
mod tests;
mod unpack;
mod whole;
mod writer;

pub(crate) use builder::{Additions, Builder, Built, DRAFT_VERSION};
pub(crate) use entry::index;
pub(crate) use environment::{Places, environment, unwrapped, wrap};
pub(crate) use invocation::Action;
pub(crate) use known::{Suggestion, inputs, links, suggest};
pub(crate) use whole::whole_directory;
