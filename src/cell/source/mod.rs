//! Turns a cell's definition into a tree in the embedded store. Every call may block.
//!
//! A source is fetched into a [`Manifest`](crate::cell::store::Manifest), which is a tree in memory.
//! The cell's recipe then finds its root, deals with its links and applies its patches. The store
//! commits the result under an identity, which is a hash of the source and the recipe.
//! [`Sources`] is the entry point.

pub(crate) mod archive;
mod argument;
mod fetch;
pub(crate) mod git;
mod job;
mod links;
mod materialized;
mod memory;
mod output;
pub(crate) mod patch;
mod pins;
mod provenance;
mod reader;
mod recipe;
mod relock;
mod request;
mod root;
mod snapshot;
mod sources;
#[cfg(test)]
mod testing;
#[cfg(test)]
mod tests;
mod watch;

pub(crate) use job::Job;
pub(crate) use materialized::Materialized;
pub(crate) use pins::FILE_NAME as LOCK_FILE;
pub(crate) use provenance::{Effective, Provenance};
pub(crate) use relock::RefLocker;
pub(crate) use request::Request;
pub(crate) use sources::Sources;
pub(crate) use watch::Watch;
