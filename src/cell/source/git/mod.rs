//! `git` cells, fetched with the user's own Git into one bare cache for each URL.
//!
//! A [`Remote`] is a repository to fetch from, and its mirror is the cache. Commands that reach the
//! remote see the configuration that Git would use in the user's repository.

mod commit;
mod endpoint;
mod export;
mod mirror;
mod process;
mod remote;
mod settings;

pub(crate) use commit::Commit;
pub(crate) use remote::Remote;
