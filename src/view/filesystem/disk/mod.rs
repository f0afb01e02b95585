//! The nodes that stand for files on disk: sources, outputs and edits.
//!
//! Everything is opened one name at a time from a descriptor of its directory, and never through a
//! symbolic link, so nothing that is done to the repository can lead the daemon out of it.

mod descriptors;
mod directory;
mod files;

pub(crate) use descriptors::Descriptors;
pub(crate) use directory::DiskDirectory;
pub(crate) use files::DiskFiles;
