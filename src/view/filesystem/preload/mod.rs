//! Loads parts of cells into the kernel's cache before a program asks for them.
//!
//! After a mount or an update, the directories that were in use are loaded again. And while a
//! program walks a tree, the end of that tree is loaded as the program works on the start.
//!
//! The daemon lists each directory through its own mount, under the gate like any other reader, and
//! then stores the small files. So preloading changes when the work is done, and nothing else.

mod preloader;
mod triggers;
mod working_set;

pub(crate) use preloader::Preloader;
pub(crate) use triggers::Triggers;
