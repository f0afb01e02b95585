//! An index in the making: digests, then stamps, then the file.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::thread;

use super::cancel::Cancellable;
use super::format::{self, Digest, IndexRecord, Kind, OWN_STAMP, Span};
use super::{Entry, Stamp, Tree};
use crate::error::{Context, Result};
use crate::sys::versioned;

/// Below this many files, starting a thread costs more than it saves.
const FILES_PER_THREAD: usize = 256;

#[derive(Default)]
pub(super) struct Draft {
    pub(super) records: Vec<IndexRecord>,
    pub(super) text: Vec<u8>,
}

impl Draft {
    pub(super) fn copy_of(tree: &Tree) -> Self {
        let (records, text) = tree.sections();
        Self {
            records: records.to_vec(),
            text: text.to_vec(),
        }
    }

    pub(super) fn intern(&mut self, text: impl AsRef<OsStr>) -> Span {
        let start = self.text.len();
        self.text.extend_from_slice(text.as_ref().as_bytes());
        Span::new(start..self.text.len())
    }

    fn text(&self, span: Span) -> &OsStr {
        OsStr::from_bytes(&self.text[span.range()])
    }

    /// For each record, the entry at the same path in `previous`.
    fn counterparts<'a>(&self, previous: Option<&'a Tree>) -> Vec<Option<Entry<'a>>> {
        let mut found = vec![None; self.records.len()];
        found[0] = previous.map(Tree::root);
        for (index, record) in self.records.iter().enumerate() {
            if let Some(old) = found[index] {
                // Both lists are sorted, so one pass matches them.
                let mut olds = old.children().peekable();
                for child in record.children() {
                    let name = self.text(self.records[child].name);
                    while olds.next_if(|old| old.name() < name).is_some() {}
                    found[child] = olds.next_if(|old| old.name() == name);
                }
            }
        }
        found
    }

    /// Fills in every digest. A file that `previous` has from the same place is not read again.
    pub(super) fn hash(&mut self, previous: Option<&Tree>, cancel: &AtomicBool) -> Result<()> {
        let old = self.counterparts(previous);
        let mut parents = vec![0; self.records.len()];
        let mut same_place = vec![false; self.records.len()];
        let mut unread = Vec::new();
        for index in 0..self.records.len() {
            let record = self.records[index];
            parents[record.children()].fill(index);
            let origin = self.text(record.origin);
            same_place[index] = old[index].is_some_and(|old| match old.origin() {
                Some(old_origin) => old_origin == origin,
                None => origin.is_empty() && same_place[parents[index]],
            });
            match (record.kind(), old[index]) {
                (Kind::Directory | Kind::Symlink, _) => {}
                (kind, Some(old)) if same_place[index] && old.kind() == kind => {
                    self.records[index].digest = old.digest();
                }
                _ => unread.push(index),
            }
        }
        for (index, digest) in unread.iter().zip(self.read_all(&unread, &parents, cancel)?) {
            self.records[*index].digest = digest;
        }
        for index in (0..self.records.len()).rev() {
            self.hash_from_index(index);
        }
        Ok(())
    }

    fn read_all(
        &self,
        files: &[usize],
        parents: &[usize],
        cancel: &AtomicBool,
    ) -> Result<Vec<Digest>> {
        let read = |&index: &usize| {
            let path = self.real_path(index, parents);
            File::open(&path)
                .and_then(|file| format::digest_file(Cancellable::new(file, cancel)))
                .context(|| format!("cannot read {}", path.display()))
        };
        let threads = thread::available_parallelism().map_or(1, usize::from);
        let share = files.len().div_ceil(threads).max(FILES_PER_THREAD);
        thread::scope(|scope| {
            let workers: Vec<_> = files
                .chunks(share)
                .map(|chunk| scope.spawn(|| chunk.iter().map(read).collect::<Result<Vec<_>>>()))
                .collect();
            let mut digests = Vec::with_capacity(files.len());
            for worker in workers {
                let joined = worker.join();
                digests.extend(joined.unwrap_or_else(|panic| std::panic::resume_unwind(panic))?);
            }
            Ok(digests)
        })
    }

    fn real_path(&self, index: usize, parents: &[usize]) -> PathBuf {
        let record = self.records[index];
        if !record.origin.range().is_empty() {
            return self.text(record.origin).into();
        }
        let mut path = self.real_path(parents[index], parents);
        path.push(self.text(record.name));
        path
    }

    /// Digests a link, or a directory whose entries have theirs.
    pub(super) fn hash_from_index(&mut self, index: usize) {
        let record = self.records[index];
        self.records[index].digest = match record.kind() {
            Kind::File | Kind::Executable => return,
            Kind::Symlink => format::digest_bytes(self.text(record.content).as_bytes()),
            Kind::Directory => {
                let children = self.records[record.children()].iter();
                format::digest_directory(children.map(|c| (self.text(c.name), c.kind(), c.digest)))
            }
        };
    }

    /// Adds the file at `origin` to the root of a draft that has its digests.
    pub(super) fn add_to_root(&mut self, origin: &Path) -> Result<()> {
        let cannot = || format!("cannot read {}", origin.display());
        let file = File::open(origin).context(cannot)?;
        let name = origin.file_name().unwrap_or_default();
        let record = IndexRecord {
            name: self.intern(name),
            origin: self.intern(origin),
            size: file.metadata().context(cannot)?.len().into(),
            digest: format::digest_file(file).context(cannot)?,
            kind: Kind::File as u8,
            ..IndexRecord::default()
        };
        let siblings = self.records[0].children();
        let before = self.records[siblings.clone()].partition_point(|r| self.text(r.name) < name);
        // The records are in breadth-first order, so those of every other directory move up by one.
        for directory in &mut self.records[1..] {
            if directory.kind() == Kind::Directory {
                let children = directory.children();
                directory.content = Span::new(children.start + 1..children.end + 1);
            }
        }
        self.records.insert(siblings.start + before, record);
        self.records[0].content = Span::new(siblings.start..siblings.end + 1);
        self.hash_from_index(0);
        Ok(())
    }

    /// Takes over the stamps of what `previous` already had, and writes the index.
    pub(super) fn finish(mut self, previous: Option<&Tree>, index: &Path) -> Result<Tree> {
        let old = self.counterparts(previous);
        for (at, old) in old.into_iter().enumerate().rev() {
            let record = self.records[at];
            let kept = old.filter(|old| {
                old.kind() == record.kind()
                    && (old.kind() == Kind::Directory || old.digest() == record.digest)
            });
            let children = &self.records[record.children()];
            let untouched = kept.filter(|old| {
                old.children().len() == children.len()
                    && children.iter().all(|child| child.born != OWN_STAMP)
            });
            self.records[at].born = kept.map_or(OWN_STAMP, |old| old.born().0).into();
            self.records[at].modified = untouched.map_or(OWN_STAMP, |old| old.modified().0).into();
        }
        self.write(index)
    }

    /// Dates what was new in the tree that this is a copy of.
    pub(super) fn keep_stamps(&mut self, sealed: Stamp) {
        for record in &mut self.records {
            for stamp in [&mut record.born, &mut record.modified] {
                if *stamp == OWN_STAMP {
                    *stamp = sealed.0.into();
                }
            }
        }
    }

    pub(super) fn renew(&mut self, path: &Path) {
        let (mut parent, mut found) = (0, Some(0));
        for name in path {
            let Some(directory) = found else { break };
            let children = self.records[directory].children();
            let position = self.records[children.clone()]
                .binary_search_by(|child| self.text(child.name).cmp(name));
            (parent, found) = (directory, position.ok().map(|at| children.start + at));
        }
        self.records[parent].modified = OWN_STAMP.into();
        if let Some(record) = found.map(|at| &mut self.records[at]) {
            record.born = OWN_STAMP.into();
            record.modified = OWN_STAMP.into();
        }
    }

    pub(super) fn write(self, index: &Path) -> Result<Tree> {
        versioned::write_atomically(index, &format::encode(&self.records, &self.text))?;
        Ok(Tree::open(index)?)
    }
}
