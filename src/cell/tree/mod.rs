//! An immutable directory tree, and the index that says what is in it and since when.
//!
//! Store files all have the same mtime, and a rebuilt cell has new inodes throughout, so neither
//! tells a build tool what changed. The index does: each entry has a digest of its content and a
//! [`Stamp`], the time at which that content came to that path. The view makes inode numbers and
//! mtimes from stamps. The index is mapped, not loaded, so opening a tree is instant.

mod diff;
mod draft;
mod format;
mod scan;
mod stamp;
#[cfg(test)]
mod tests;

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};

use memmap2::Mmap;

pub(crate) use diff::{Change, diff};
pub(crate) use format::{Digest, Kind, digest_file};
pub(crate) use scan::{Links, StoreDir};
pub(crate) use stamp::Stamp;

use crate::error::{Context, Error, Result};
use crate::sys::versioned::Unusable;
use draft::Draft;
use format::{Record, Span};

/// An indexed tree. While it is open it holds a shared `flock` on its index file, so whoever
/// collects garbage can tell, from any process, that its content is still being served.
pub(crate) struct Tree {
    file: File,
    map: Mmap,
    /// The stamp of the entries that are new in this tree. Zero until it is sealed.
    own_stamp: AtomicU64,
}

impl Tree {
    /// Indexes the directory `root`, which must never change again, into the new file `index`.
    /// What is the same in `previous` keeps its stamp; the rest waits for [`Tree::seal`].
    pub(crate) fn build(
        root: &Path,
        links: Links<'_>,
        previous: Option<&Tree>,
        index: &Path,
    ) -> Result<Self> {
        let mut draft = scan::scan(root, links)?;
        draft.hash(previous)?;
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
        paths.iter().for_each(|path| draft.renew(path));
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

    pub(crate) fn open(index: &Path) -> Result<Self, Unusable> {
        let damaged = |error: std::io::Error| Unusable::damaged(index, error);
        let file = File::options().read(true).write(true).open(index);
        let file = file.map_err(damaged)?;
        file.lock_shared().map_err(damaged)?;
        // SAFETY: an index is complete before it gets its name and is never truncated. The one
        // later write, in `seal`, is to bytes that are read only here, before it can happen.
        let map = unsafe { Mmap::map(&file) }.map_err(damaged)?;
        let own_stamp = format::validate(index, &map)?.into();
        Ok(Self {
            file,
            map,
            own_stamp,
        })
    }

    /// Stamps what is new in this tree. Call it once the gate is shut for the switch: anything
    /// built from the old content until then is older than the stamp.
    pub(crate) fn seal(&self, stamp: Stamp) -> Result<()> {
        self.file
            .write_all_at(&stamp.0.to_le_bytes(), format::OWN_STAMP_OFFSET)
            .context(|| "cannot write a cell's index")?;
        self.own_stamp.store(stamp.0, Ordering::Release);
        Ok(())
    }

    /// When this tree was switched to. No entry's stamp is later.
    pub(crate) fn sealed(&self) -> Stamp {
        Stamp(self.own_stamp.load(Ordering::Acquire))
    }

    pub(crate) fn root(&self) -> Entry<'_> {
        self.entry(0)
    }

    pub(crate) fn find(&self, path: &Path) -> Option<Entry<'_>> {
        path.iter().try_fold(self.root(), Entry::child)
    }

    /// Where the content of `path` really lies, after links into the store.
    pub(crate) fn real_path(&self, path: &Path) -> Option<PathBuf> {
        let mut entry = self.root();
        let mut real = entry.origin()?.to_owned();
        for name in path {
            entry = entry.child(name)?;
            real.push(entry.origin().unwrap_or(Path::new(name)));
        }
        Some(real)
    }

    fn records(&self) -> &[Record] {
        format::sections(&self.map).0
    }

    fn text(&self, span: Span) -> &OsStr {
        OsStr::from_bytes(&format::sections(&self.map).1[span.range()])
    }

    fn entry(&self, index: usize) -> Entry<'_> {
        Entry {
            tree: self,
            record: &self.records()[index],
        }
    }
}

/// A file, directory or symbolic link in a [`Tree`].
#[derive(Clone, Copy)]
pub(crate) struct Entry<'a> {
    tree: &'a Tree,
    record: &'a Record,
}

impl<'a> Entry<'a> {
    pub(crate) fn name(self) -> &'a OsStr {
        self.tree.text(self.record.name)
    }

    pub(crate) fn kind(self) -> Kind {
        self.record.kind()
    }

    /// The length of a file, or of a link's target.
    pub(crate) fn size(self) -> u64 {
        self.record.size.get()
    }

    /// Covers a file's bytes, a link's target, or the names, kinds and content below a directory.
    pub(crate) fn digest(self) -> Digest {
        self.record.digest
    }

    /// When this came to its path. A directory keeps it for as long as it stays a directory.
    pub(crate) fn born(self) -> Stamp {
        self.stamp(self.record.born.get())
    }

    /// The mtime: for a directory, when one of its entries was last added, removed or replaced.
    pub(crate) fn modified(self) -> Stamp {
        self.stamp(self.record.modified.get())
    }

    pub(crate) fn link_target(self) -> Option<&'a Path> {
        (self.kind() == Kind::Symlink).then(|| Path::new(self.tree.text(self.record.content)))
    }

    /// A directory's entries, sorted by name.
    pub(crate) fn children(self) -> impl ExactSizeIterator<Item = Entry<'a>> + Clone {
        let tree = self.tree;
        let records = self.child_records().iter();
        records.map(move |record| Entry { tree, record })
    }

    pub(crate) fn child(self, name: &OsStr) -> Option<Self> {
        let (tree, records) = (self.tree, self.child_records());
        let found = records.binary_search_by(|record| tree.text(record.name).cmp(name));
        let record = &records[found.ok()?];
        Some(Self { tree, record })
    }

    fn child_records(self) -> &'a [Record] {
        &self.tree.records()[self.record.children()]
    }

    /// The absolute path of the content, unless it is simply under its parent's.
    pub(crate) fn origin(self) -> Option<&'a Path> {
        let origin = self.tree.text(self.record.origin);
        (!origin.is_empty()).then(|| Path::new(origin))
    }

    fn stamp(self, stored: u64) -> Stamp {
        match stored {
            format::OWN_STAMP => self.tree.sealed(),
            _ => Stamp(stored),
        }
    }
}

fn too_large(root: &Path) -> Error {
    Error::failure(format!(
        "{} has more than {} entries or {} levels of directories",
        root.display(),
        scan::MAX_ENTRIES,
        scan::MAX_DEPTH
    ))
    .hint("split the cell, or set `symlinks = \"keep\"` if links make it so large")
}
