//! The operating system, in one place. Nothing here knows about cells, Nix or the view.
//!
//! Code elsewhere that needs a child process, a tree walk, a file lock, inotify or `/proc` uses
//! these modules, so that timeouts, cancellation and races are handled once.

#![allow(dead_code, unused_imports, reason = "callers are being converted")]

pub(crate) mod dirs;
pub(crate) mod files;
pub(crate) mod fingerprint;
pub(crate) mod hash_cache;
pub(crate) mod inotify;
pub(crate) mod lexical;
pub(crate) mod lock;
pub(crate) mod memory;
pub(crate) mod mounts;
pub(crate) mod proc;
pub(crate) mod process;
pub(crate) mod programs;
pub(crate) mod secrets;
pub(crate) mod signature;
pub(crate) mod text;
pub(crate) mod versioned;
pub(crate) mod walk;
