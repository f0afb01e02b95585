//! Takes files into the store, for a tree that is yet to be committed.

use std::collections::{HashSet, VecDeque};
use std::fs;
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::thread::{self, JoinHandle};

use tempfile::TempDir;

use super::limits::{MAX_BYTES, too_many_bytes};
use super::object::{Blob, Objects};
use super::{Borrowed, Lock, Store};
use crate::error::{Context, Error, Result};

/// Files up to this size are hashed in memory, and written by other threads, this much at a time.
const BATCH_BYTES: usize = 1 << 20;
const BATCH_FILES: usize = 512;

#[derive(Default)]
struct Batch {
    blobs: Vec<Blob>,
    content: Vec<u8>,
}

impl Batch {
    fn write(&self, objects: &Objects) -> io::Result<()> {
        let mut rest = &self.content[..];
        for &blob in &self.blobs {
            let (content, after) = rest.split_at(blob.size as usize);
            objects.write(blob, content)?;
            rest = after;
        }
        Ok(())
    }
}

/// The files that one writer adds to the store. Those that it does not commit are removed when it
/// is dropped.
pub(crate) struct Transaction {
    pub(super) store: Store,
    pub(super) objects: Objects,
    /// What was added and is in no committed tree.
    pub(super) uncommitted: HashSet<Blob>,
    /// What the tree that is committed borrows.
    pub(crate) borrowed: Borrowed,
    bytes: u64,
    batch: Batch,
    writers: VecDeque<JoinHandle<io::Result<()>>>,
    /// The scratch directory must be removed before the store's lock is released.
    held: Option<(TempDir, Lock)>,
}

impl Store {
    pub(crate) fn transaction(&self) -> Result<Transaction> {
        self.begin()
    }

    /// Starts a transaction, after removing what any killed writer left.
    pub(crate) fn begin(&self) -> Result<Transaction> {
        self.create()?;
        if let Some(exclusive) = Lock::try_exclusive(&self.root)?
            && !self.list("tmp")?.is_empty()
        {
            // A writer was killed.
            self.sweep(&exclusive)?;
        }
        let gone = || Error::failure(format!("{} was removed", self.root.display()));
        let lock = Lock::shared(&self.root)?.ok_or_else(gone)?;
        let scratch = self.scratch()?;
        Ok(Transaction {
            store: self.clone(),
            objects: Objects {
                directory: self.root.join("objects"),
                scratch: scratch.path().to_owned(),
            },
            uncommitted: HashSet::new(),
            borrowed: Borrowed::default(),
            bytes: 0,
            batch: Batch::default(),
            writers: VecDeque::new(),
            held: Some((scratch, lock)),
        })
    }

    /// The caller holds a lock on the store.
    pub(super) fn scratch(&self) -> Result<TempDir> {
        TempDir::new_in(self.root.join("tmp")).context(|| self.cannot_write())
    }

    pub(super) fn cannot_write(&self) -> String {
        format!("cannot write to {}", self.root.display())
    }
}

impl Transaction {
    /// Stores the next `size` bytes of `content`. `unreadable` describes a failure to read them.
    pub(crate) fn add(
        &mut self,
        content: impl Read,
        size: u64,
        executable: bool,
        unreadable: impl Fn(io::Error) -> Error,
    ) -> Result<Blob> {
        self.bytes = self.bytes.saturating_add(size);
        if self.bytes > MAX_BYTES {
            return Err(too_many_bytes());
        }
        let mut content = content.take(size);
        let mut hasher = blake3::Hasher::new();
        let mut read = |buffer: &mut Vec<u8>| {
            let (start, wanted) = (buffer.len(), content.limit().min(BATCH_BYTES as u64));
            buffer.resize(start + wanted as usize, 0);
            let read = content.read_exact(&mut buffer[start..]);
            read.inspect_err(|_| buffer.truncate(start))
                .map_err(&unreadable)?;
            hasher.update(&buffer[start..]);
            Ok::<_, Error>(wanted)
        };
        if size <= BATCH_BYTES as u64 {
            read(&mut self.batch.content)?;
            return self.enqueue(Blob::hashed(&hasher, executable));
        }
        let cannot_write = || self.store.cannot_write();
        let mut file = self.objects.temporary(io::empty()).context(cannot_write)?;
        let mut buffer = Vec::new();
        while read(&mut buffer)? > 0 {
            file.write_all(&buffer).context(cannot_write)?;
            buffer.clear();
        }
        let blob = Blob::hashed(&hasher, executable);
        if !self.objects.has(blob) {
            self.objects.replace(blob, file).context(cannot_write)?;
        }
        self.uncommitted.insert(blob);
        Ok(blob)
    }

    pub(crate) fn add_bytes(&mut self, content: &[u8], executable: bool) -> Result<Blob> {
        let unreadable = |error: io::Error| Error::failure(error.to_string());
        self.add(content, content.len() as u64, executable, unreadable)
    }

    /// A directory for temporary files, which goes with this or with the next sweep.
    pub(crate) fn scratch(&self) -> &Path {
        &self.objects.scratch
    }

    /// Whether a tree can use `blob` without its content being added.
    pub(crate) fn has(&self, blob: Blob) -> bool {
        self.uncommitted.contains(&blob) || self.objects.has(blob)
    }

    pub(crate) fn read(&mut self, blob: Blob) -> Result<Vec<u8>> {
        self.flush()?;
        let path = self.objects.path(blob);
        fs::read(&path).context(|| format!("cannot read {}", path.display()))
    }

    /// Returns once every added file is on disk.
    pub(super) fn flush(&mut self) -> Result<()> {
        let written = std::mem::take(&mut self.batch).write(&self.objects);
        let joined = self.join_all_but(0);
        written.and(joined).context(|| self.store.cannot_write())
    }

    /// Queues the blob whose content is at the end of the batch, unless it was added before.
    fn enqueue(&mut self, blob: Blob) -> Result<Blob> {
        let batch = &mut self.batch;
        if self.uncommitted.insert(blob) {
            batch.blobs.push(blob);
        } else {
            batch
                .content
                .truncate(batch.content.len() - blob.size as usize);
        }
        if batch.blobs.len() >= BATCH_FILES || batch.content.len() >= BATCH_BYTES {
            let (batch, objects) = (std::mem::take(batch), self.objects.clone());
            let writer = self
                .join_all_but(threads() - 1)
                .and_then(|()| thread::Builder::new().spawn(move || batch.write(&objects)));
            let writer = writer.context(|| self.store.cannot_write())?;
            self.writers.push_back(writer);
        }
        Ok(blob)
    }

    fn join_all_but(&mut self, running: usize) -> io::Result<()> {
        let done = self.writers.len().saturating_sub(running);
        let join = |writer: JoinHandle<_>| writer.join().unwrap_or(Err(ErrorKind::Other.into()));
        let results: Vec<_> = self.writers.drain(..done).map(join).collect();
        results.into_iter().collect()
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        let _ = self.join_all_but(0);
        self.held = None;
        // Beside another writer, which may be counting on these objects, they are left for `gc`.
        if let Ok(Some(_exclusive)) = Lock::try_exclusive(&self.store.root) {
            for path in self.uncommitted.iter().map(|&blob| self.objects.path(blob)) {
                if fs::symlink_metadata(&path).is_ok_and(|found| found.nlink() == 1) {
                    let _ = fs::remove_file(path);
                }
            }
        }
    }
}

/// How many threads write at once. Past a few, they only queue for the filesystem's locks.
pub(super) fn threads() -> usize {
    static THREADS: std::sync::LazyLock<usize> = std::sync::LazyLock::new(|| {
        thread::available_parallelism()
            .map_or(1, usize::from)
            .clamp(2, 4)
    });
    *THREADS
}
