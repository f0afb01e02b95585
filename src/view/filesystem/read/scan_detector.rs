//! Recognises a program that is reading many files for the first time.

use std::time::{Duration, Instant};

use crate::view::filesystem::attr::Ino;

/// First reads that are closer than this belong to one scan.
const GAP: Duration = Duration::from_millis(20);
/// After this many first reads, the rest of a directory is likely to be wanted.
const DIRECTORY_SCAN: u32 = 3;
/// After this many, the rest of the tree is.
const TREE_SCAN: u32 = 12;

#[derive(Default)]
pub(super) struct ScanDetector {
    last_read: Option<Instant>,
    length: u32,
    /// The directories that hold everything that this scan has read, from the top of the view down.
    common: Vec<Ino>,
    /// The last of those when the scan was last reported.
    reported: Option<Ino>,
}

impl ScanDetector {
    /// Notes a first read in the last of `directories`, and says whether it is part of a scan.
    pub(super) fn note_read(&mut self, directories: Vec<Ino>) -> bool {
        if self.is_scanning() {
            let pairs = self.common.iter().zip(&directories);
            self.common
                .truncate(pairs.take_while(|(known, new)| known == new).count());
        } else {
            *self = Self {
                common: directories,
                ..Self::default()
            };
        }
        self.last_read = Some(Instant::now());
        self.length = self.length.saturating_add(1);
        self.length >= DIRECTORY_SCAN
    }

    pub(super) fn is_scanning(&self) -> bool {
        self.last_read.is_some_and(|last| last.elapsed() < GAP)
    }

    /// The tree that the scan is going through, each time that it turns out to be a larger one.
    pub(super) fn take_new_tree(&mut self) -> Option<Ino> {
        let tree = self
            .common
            .last()
            .copied()
            .filter(|_| self.length >= TREE_SCAN)?;
        (self.reported.replace(tree) != Some(tree)).then_some(tree)
    }
}
