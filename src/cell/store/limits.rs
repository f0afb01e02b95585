//! How large a tree in the store may be. Sources check these before they copy much, where they can.

use crate::error::{Error, Result};

pub(crate) const MAX_ENTRIES: usize = 1_000_000;
pub(crate) const MAX_BYTES: u64 = 32 << 30;
/// Leaves a quarter of `PATH_MAX` for the place of the store, or of the view.
pub(crate) const MAX_PATH_BYTES: usize = 3072;
pub(super) const MAX_NAME_BYTES: usize = 255;
pub(crate) const MAX_DEPTH: usize = 512;
/// For all paths and link targets together.
pub(super) const MAX_TEXT_BYTES: usize = 256 << 20;

const REMEDY: &str = "split the source, or build this cell with Nix";

pub(crate) fn too_many_entries() -> Error {
    let names = MAX_TEXT_BYTES >> 20;
    Error::failure(format!(
        "the tree is past the limit of {MAX_ENTRIES} entries or {names} MiB of names"
    ))
    .hint(REMEDY)
}

pub(crate) fn too_many_bytes() -> Error {
    let limit = MAX_BYTES >> 30;
    Error::failure(format!("the tree is past the size limit of {limit} GiB")).hint(REMEDY)
}

/// Refuses an archive, or the files of a tree together, past the size limit.
pub(crate) fn check_total_size(bytes: u64) -> Result<()> {
    if bytes > MAX_BYTES {
        return Err(too_many_bytes());
    }
    Ok(())
}

/// A running count of a tree's entries and bytes.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Totals {
    pub(crate) entries: usize,
    pub(crate) bytes: u64,
}

impl Totals {
    /// Counts one more entry of `size` bytes, and fails if that passes a limit.
    pub(crate) fn count(&mut self, size: u64) -> Result<()> {
        self.add(Self {
            entries: 1,
            bytes: size,
        })
    }

    /// Counts a whole subtree, and fails if that passes a limit.
    pub(crate) fn add(&mut self, subtree: Self) -> Result<()> {
        self.entries += subtree.entries;
        self.bytes = self.bytes.saturating_add(subtree.bytes);
        if self.entries > MAX_ENTRIES {
            return Err(too_many_entries());
        }
        check_total_size(self.bytes)
    }
}
