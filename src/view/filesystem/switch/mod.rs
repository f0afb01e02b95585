//! Changing what the view shows, all at once.
//!
//! The gate is shut on every cell that changes, so nobody looks while the table is pointed at the
//! new trees and the kernel is made to drop the changed names. Unchanged files keep their inodes,
//! and with them all that the kernel has cached.

mod invalidations;
mod replacement;
mod switcher;

pub(crate) use switcher::Switcher;
