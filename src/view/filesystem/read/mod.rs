//! Requests that change nothing.

mod cell_files;
mod content;
mod listings;
mod namespace;
mod readahead;
mod scan_detector;
mod top_level;

pub(crate) use cell_files::CellFiles;
pub(crate) use content::Content;
pub(crate) use listings::listing_offset;
pub(crate) use namespace::Namespace;
pub(crate) use readahead::Readahead;
pub(crate) use top_level::TopLevel;
