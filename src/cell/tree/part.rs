//! An index that is read into memory, to become a piece of a larger one.
//!
//! A cell may have thousands of packages. Unlike a [`Tree`], a part holds no descriptor and no
//! mapping, and has no stamps.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{ErrorKind, Read};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, FileType, Mode, OFlags};
use rustix::io::Errno;

use super::Tree;
use super::draft::Draft;
use super::format::{self, IndexRecord, Kind, Span};
use crate::error::{Context, Error, Result};
use crate::sys::versioned::Unusable;

/// Seconds and nanoseconds.
type Time = (i64, i64);

pub(crate) struct Part {
    draft: Draft,
    /// The directory that it describes.
    root: PathBuf,
    /// The mtime of the index file, which was written after all that it lists.
    written: Time,
}

impl Part {
    pub(super) fn new(draft: Draft, root: &Path) -> Self {
        Self {
            draft,
            root: root.to_owned(),
            written: (i64::MAX, 0),
        }
    }

    /// Reads the index of the directory `root`. `None` if it is missing or damaged.
    pub(crate) fn read(index: &Path, root: &Path) -> Result<Option<Self>> {
        let cannot_read = || format!("cannot read {}", index.display());
        let mut file = match File::open(index) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            other => other.context(cannot_read)?,
        };
        let metadata = file.metadata().context(cannot_read)?;
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes).context(cannot_read)?;
        match format::validate(index, &bytes) {
            Ok(_) => {}
            Err(Unusable::Damaged(_)) => return Ok(None),
            Err(other) => return Err(Error::from(other)),
        }
        let (records, text) = format::sections(&bytes);
        let draft = Draft {
            records: records.to_vec(),
            text: text.to_vec(),
        };
        let mut part = Self::new(draft, root);
        part.written = (metadata.mtime(), metadata.mtime_nsec());
        // An index that names absolute paths is void once the store has been moved.
        let origin = part.text(part.record(0).origin);
        Ok((origin.is_empty() || origin == root).then_some(part))
    }

    /// The content of its index file.
    pub(crate) fn encode(&self) -> Vec<u8> {
        format::encode(&self.draft.records, &self.draft.text)
    }

    /// Writes it to the new file `index` as a whole tree, the successor of `previous`.
    pub(crate) fn into_tree(self, previous: Option<&Tree>, index: &Path) -> Result<Tree> {
        self.draft.finish(previous, index)
    }

    pub(crate) fn root(&self) -> &Path {
        &self.root
    }

    /// How many files, links and directories it lists.
    pub(crate) fn entries(&self) -> usize {
        self.draft.records.len()
    }

    /// The names in the directory `path`.
    pub(crate) fn list(&self, path: &Path) -> impl Iterator<Item = &OsStr> {
        let children = self
            .find(path)
            .map_or(0..0, |at| self.record(at).children());
        children.map(|child| self.text(self.record(child).name))
    }

    /// Calls `visit` with each entry's path, its kind, and the real path of its content, or for a
    /// link its target. A directory comes before its entries, which are skipped if it gives `false`.
    pub(crate) fn walk(
        &self,
        mut visit: impl FnMut(&Path, Kind, &Path) -> Result<bool>,
    ) -> Result<()> {
        let mut waiting = vec![(0, PathBuf::new(), self.root.clone())];
        while let Some((directory, path, real)) = waiting.pop() {
            for child in self.record(directory).children() {
                let record = self.record(child);
                let (name, origin) = (self.text(record.name), self.text(record.origin));
                let child_path = path.join(name);
                let child_real = match record.kind() {
                    Kind::Symlink => self.text(record.content).into(),
                    _ if origin.is_empty() => real.join(name),
                    _ => origin.into(),
                };
                if visit(&child_path, record.kind(), &child_real)? {
                    waiting.push((child, child_path, child_real));
                }
            }
        }
        Ok(())
    }

    /// Whether every file under the root has its size and mode, and is no newer than the index.
    /// That finds what a power cut, a clean-up or an editor did, without reading any content.
    pub(crate) fn is_intact(&self) -> Result<bool> {
        match self.check_directory(rustix::fs::CWD, self.root.as_os_str(), 0) {
            Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP) => Ok(false),
            other => other.context(|| format!("cannot read {}", self.root.display())),
        }
    }

    fn check_directory(
        &self,
        parent: BorrowedFd<'_>,
        name: &OsStr,
        at: usize,
    ) -> rustix::io::Result<bool> {
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let directory = rustix::fs::openat(parent, name, flags, Mode::empty())?;
        for child in self.record(at).children() {
            let record = self.record(child);
            let name = self.text(record.name);
            let intact = if record.kind() == Kind::Directory {
                self.check_directory(directory.as_fd(), name, child)?
            } else {
                let stat = rustix::fs::statat(&directory, name, AtFlags::SYMLINK_NOFOLLOW)?;
                FileType::from_raw_mode(stat.st_mode) == FileType::RegularFile
                    && (stat.st_mode & 0o100 != 0) == (record.kind() == Kind::Executable)
                    && stat.st_size as u64 == record.size.get()
                    && (stat.st_mtime as i64, stat.st_mtime_nsec as i64) <= self.written
            };
            if !intact {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The number of the record at `path`.
    pub(super) fn find(&self, path: &Path) -> Option<usize> {
        self.find_below(0, path.iter())
    }

    pub(super) fn find_below<'a>(
        &self,
        start: usize,
        mut names: impl Iterator<Item = &'a OsStr>,
    ) -> Option<usize> {
        names.try_fold(start, |directory, name| {
            let children = self.record(directory).children();
            let position = self.draft.records[children.clone()]
                .binary_search_by(|child| self.text(child.name).cmp(name));
            Some(children.start + position.ok()?)
        })
    }

    pub(super) fn record(&self, at: usize) -> &IndexRecord {
        &self.draft.records[at]
    }

    pub(super) fn text(&self, span: Span) -> &OsStr {
        OsStr::from_bytes(&self.draft.text[span.range()])
    }
}
