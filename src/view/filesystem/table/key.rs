//! Inode numbers. They stay below 2^53, so that programs which hold them in a float can tell
//! them apart.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::node::Area;
use crate::cell::tree::Stamp;
use crate::view::filesystem::attr::{Ino, hash};
use crate::view::filesystem::stat::Stat;

pub(crate) const TOP: Ino = 1;
pub(crate) const EXTERNAL: Ino = INDEXED;

/// Files on disk have the numbers below this, and indexed entries those from it on.
const INDEXED: Ino = 1 << 52;

/// What tells a file from all others, and the number that it gets unless that is taken.
#[derive(Clone, Copy)]
pub(crate) struct Key {
    pub(crate) identity: u64,
    pub(super) number: Ino,
}

impl Key {
    /// A file on disk keeps its own number, or at least the low half, which is what Git's index
    /// records. So one index serves both the view and the repository itself.
    pub(crate) fn on_disk(area: &Area, stat: &Stat, repo_device: (u32, u32)) -> Self {
        let inode = stat.inode();
        let number = if stat.device() == repo_device && (TOP + 1..INDEXED).contains(&inode) {
            inode
        } else {
            let high = (hash((stat.device(), inode >> 32)) | 1) << 32;
            (high | inode & 0xffff_ffff) % INDEXED
        };
        let identity = area.identity(stat);
        Self { identity, number }
    }

    /// An indexed entry's number follows from its path and its stamp, so it lasts across restarts
    /// and changes with the content.
    pub(crate) fn indexed(area: &Area, path: &Path, born: Stamp) -> Self {
        let mut hasher = blake3::Hasher::new();
        hasher.update(&born.0.to_le_bytes());
        if let Area::Cell(cell) = area {
            hasher.update(cell.as_str().as_bytes());
        }
        hasher.update(b"/").update(path.as_os_str().as_bytes());
        let mut bytes = [0; 8];
        bytes.copy_from_slice(&hasher.finalize().as_bytes()[..8]);
        let identity = u64::from_le_bytes(bytes);
        let number = INDEXED + identity % INDEXED;
        Self { identity, number }
    }

    /// The numbers to try, in order.
    pub(super) fn numbers(self) -> impl Iterator<Item = Ino> {
        let half = self.number & INDEXED;
        (0..).map(move |step: u64| half | ((self.number + (step << 32)) % INDEXED))
    }
}

impl From<Ino> for Key {
    /// The key of a virtual directory, whose number is fixed.
    fn from(number: Ino) -> Self {
        let identity = number;
        Self { identity, number }
    }
}
