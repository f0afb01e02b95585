//! Symlink levels: how far above the directory that holds it a file, link or tree can reach.
//!
//! - A file has level 0.
//! - A relative link has as many levels as its target has leading `..`, once `.` and `name/..`
//!   are taken out.
//! - A tree has the highest level among its entries, less one, and never less than 0.
//! - An absolute link has no level, and neither has a tree that holds one.
//!
//! So whatever has level `n` is safe to place under `n` directories.
//!
//! ```
//! use composition::symlink::{Links, level};
//!
//! assert_eq!(level("a/../../b"), Some(1));
//! assert_eq!(level("/etc"), None);
//!
//! let tree = Links::from_iter([("lib/up", "../../../x")]);
//! assert_eq!(tree.level(), Some(1));
//! assert!(tree.check(0).is_err());
//! ```

mod links;
#[cfg(test)]
mod tests;

pub(crate) use links::MAX_FOLLOWED;
pub use links::{Links, level};
