//! The ways to make a new index. Each fills in a [`Draft`] and writes it.

use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;

use super::draft::Draft;
use super::{Links, Tree, scan};
use crate::error::Result;

impl Tree {
    /// Indexes the directory `root`, which must never change again, into the new file `index`.
    /// What is the same in `previous` keeps its stamp; the rest waits for [`Tree::seal`].
    pub(crate) fn build(
        root: &Path,
        links: Links<'_>,
        previous: Option<&Tree>,
        index: &Path,
    ) -> Result<Self> {
        Self::build_until(root, links, previous, index, &AtomicBool::new(false))
    }

    /// Like [`Tree::build`], but fails soon after `cancel` is set.
    pub(crate) fn build_until(
        root: &Path,
        links: Links<'_>,
        previous: Option<&Tree>,
        index: &Path,
        cancel: &AtomicBool,
    ) -> Result<Self> {
        let mut draft = scan::scan(root, links, cancel)?;
        draft.hash(previous, cancel)?;
        draft.finish(previous, index)
    }

    /// This tree's content as the successor of `previous`, for a rollback. It reads no content.
    pub(crate) fn rebase(&self, previous: Option<&Tree>, index: &Path) -> Result<Self> {
        Draft::copy_of(self).finish(previous, index)
    }

    /// This tree again, with whatever is at `paths` counted as new. For one that it does not have,
    /// the directory counts as modified.
    pub(crate) fn renew(&self, paths: &[PathBuf], index: &Path) -> Result<Self> {
        let mut draft = Draft::copy_of(self);
        draft.keep_stamps(self.sealed());
        for path in paths {
            draft.renew(path);
        }
        draft.write(index)
    }

    /// This tree's content and the file at `origin`, under its own name in the root, as the
    /// successor of `previous`. The root must not have that name, and the file must never change.
    pub(crate) fn with_root_file(
        &self,
        origin: &Path,
        previous: Option<&Tree>,
        index: &Path,
    ) -> Result<Self> {
        let mut draft = Draft::copy_of(self);
        draft.add_to_root(origin)?;
        draft.finish(previous, index)
    }
}
