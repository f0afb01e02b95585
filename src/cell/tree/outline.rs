//! Indexes a tree whose digests are known already, without touching its files.

use std::collections::VecDeque;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::Tree;
use super::draft::Draft;
use super::format::{Digest, IndexRecord, Kind, Span, digest_bytes};
use crate::error::Result;

/// A directory that knows its entries and their digests.
pub(crate) trait Outline: Sized {
    fn digest(&self) -> Digest;

    /// Sorted by name.
    fn entries(&self) -> impl Iterator<Item = (&OsStr, Outlined<'_, Self>)>;
}

pub(crate) enum Outlined<'a, D> {
    Directory(&'a D),
    /// With its size.
    File(Kind, u64, Digest),
    Link(&'a Path),
}

impl Tree {
    /// Writes the new file `index`, as the successor of `previous`. `origin` gives the absolute
    /// path of the root, and of each directory that is not simply under its parent's.
    pub(crate) fn from_outline<D: Outline>(
        root: &D,
        origin: impl Fn(&Path) -> Option<PathBuf>,
        previous: Option<&Self>,
        index: &Path,
    ) -> Result<Self> {
        let mut draft = Draft::default();
        draft.records.push(IndexRecord::default());
        let mut queue = VecDeque::from([(0, PathBuf::new(), root)]);
        while let Some((at, path, directory)) = queue.pop_front() {
            let first = draft.records.len();
            for (name, entry) in directory.entries() {
                let mut record = IndexRecord {
                    name: draft.intern(name),
                    ..IndexRecord::default()
                };
                match entry {
                    Outlined::Directory(inner) => {
                        queue.push_back((draft.records.len(), path.join(name), inner));
                    }
                    Outlined::File(kind, size, digest) => {
                        record.kind = kind as u8;
                        record.size = size.into();
                        record.digest = digest;
                    }
                    Outlined::Link(target) => {
                        record.kind = Kind::Symlink as u8;
                        record.content = draft.intern(target);
                        record.size = (target.as_os_str().len() as u64).into();
                        record.digest = digest_bytes(target.as_os_str().as_bytes());
                    }
                }
                draft.records.push(record);
            }
            draft.records[at].content = Span::new(first..draft.records.len());
            draft.records[at].digest = directory.digest();
            draft.records[at].origin = draft.intern(origin(&path).unwrap_or_default());
        }
        draft.finish(previous, index)
    }
}
