//! An index that is open for reading, and the entries in it.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};

use memmap2::Mmap;

use super::Stamp;
use super::format::{self, Digest, IndexRecord, Kind, Span};
use crate::error::{Context, Result};
use crate::sys::lock::{FileLock, LockMode};
use crate::sys::versioned::Unusable;

/// An indexed tree. While it is open it holds a shared `flock` on its index file, so whoever
/// collects garbage can tell, from any process, that its content is still being served.
pub(crate) struct Tree {
    lock: FileLock,
    map: Mmap,
    /// The stamp of the entries that are new in this tree. Zero until it is sealed.
    own_stamp: AtomicU64,
}

impl Tree {
    pub(crate) fn open(index: &Path) -> Result<Self, Unusable> {
        let unreadable = |cause| Unusable::from_io(index, cause);
        let file = File::options().read(true).write(true).open(index);
        let lock = file.and_then(|file| FileLock::acquire(file, LockMode::Shared));
        let lock = lock.map_err(unreadable)?;
        // SAFETY: an index is complete before it gets its name and is never truncated. The one
        // later write, in `seal`, is to bytes that are read only here, before it can happen.
        let map = unsafe { Mmap::map(lock.file()) }.map_err(unreadable)?;
        let own_stamp = format::validate(index, &map)?.into();
        Ok(Self {
            lock,
            map,
            own_stamp,
        })
    }

    /// Stamps what is new in this tree. Call it once the gate is shut for the switch: anything
    /// built from the old content until then is older than the stamp.
    pub(crate) fn seal(&self, stamp: Stamp) -> Result<()> {
        self.lock
            .file()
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

    /// The records and their text, as the file holds them.
    pub(super) fn sections(&self) -> (&[IndexRecord], &[u8]) {
        format::sections(&self.map)
    }

    fn records(&self) -> &[IndexRecord] {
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
    record: &'a IndexRecord,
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

    fn child_records(self) -> &'a [IndexRecord] {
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
