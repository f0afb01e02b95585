//! `turnkey init`: looks at a repository, and declares a cell for each of its lockfiles.

mod command;
mod config_file;
mod search;

pub(super) use command::Init;
