//! Reads files that may be changing, and remembers the hashes of those that are not.

use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use super::Job;
use crate::cell::store::{Blob, Totals, Transaction, check_total_size};
use crate::error::{Context, Error, Result};
use crate::sys::files::open_regular;
use crate::sys::fingerprint::Fingerprint;
use crate::sys::hash_cache::HashCache;

/// How often a file that keeps changing is read.
const ATTEMPTS: usize = 4;

/// A file's content as it was at one moment.
pub(super) struct FileVersion {
    pub(super) blob: Blob,
    fingerprint: Fingerprint,
    read_started: SystemTime,
}

impl FileVersion {
    /// The file's fingerprint, if any later write is sure to change it.
    pub(super) fn stable_fingerprint(&self) -> Option<Fingerprint> {
        Some(self.fingerprint).filter(|found| found.is_stable_at(self.read_started))
    }
}

/// Hashes a file, and stores it if there is a transaction. `None` if the file is gone.
pub(super) fn read_file(
    path: &Path,
    mut transaction: Option<&mut Transaction>,
    job: Job<'_>,
) -> Result<Option<FileVersion>> {
    let cannot_read = || format!("cannot read {}", path.display());
    let unreadable = |cause| {
        let error = Error::io(cannot_read(), cause);
        if error.io_kind() != Some(ErrorKind::PermissionDenied) {
            return error;
        }
        error.hint("make it readable, or leave it out of the cell")
    };
    for _ in 0..ATTEMPTS {
        let read_started = SystemTime::now();
        let (file, metadata) = match open_regular(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            other => other.map_err(unreadable)?,
        };
        check_total_size(metadata.len()).map_err(|error| error.about(path.display()))?;
        let fingerprint = Fingerprint::of(&metadata);
        let executable = metadata.mode() & 0o100 != 0;
        let content = job.reading(&file);
        let blob = match &mut transaction {
            Some(transaction) => transaction.add(content, metadata.len(), executable, unreadable),
            None => Blob::of(content, executable).map_err(unreadable),
        };
        if Fingerprint::of(&file.metadata().context(cannot_read)?) == fingerprint {
            return Ok(Some(FileVersion {
                blob: blob?,
                fingerprint,
                read_started,
            }));
        }
    }
    Err(Error::failure(format!(
        "{} keeps changing while it is read",
        path.display()
    ))
    .hint("leave it out of the cell with a `fileset`"))
}

/// One pass over a list of files, which reads only those that an earlier pass has not.
pub(crate) struct Reader<'a> {
    pub(super) hashes: &'a mut HashCache<Blob>,
    /// Without it, files are only hashed.
    pub(super) transaction: Option<&'a mut Transaction>,
    pub(super) job: Job<'a>,
}

impl Reader<'_> {
    /// Holds `paths` to the limits before any of them is read.
    pub(super) fn measure(&self, paths: impl Iterator<Item = PathBuf>) -> Result<()> {
        let mut totals = Totals::default();
        for path in paths {
            self.job.proceed()?;
            totals.count(path.symlink_metadata().map_or(0, |found| found.len()))?;
        }
        Ok(())
    }

    /// The file's content, or `None` if the file is gone.
    pub(super) fn read(&mut self, path: &Path) -> Result<Option<Blob>> {
        self.job.proceed()?;
        if let Ok(metadata) = fs::symlink_metadata(path)
            && let Some(blob) = self.hashes.get(Fingerprint::of(&metadata))
            && self
                .transaction
                .as_ref()
                .is_none_or(|transaction| transaction.has(blob))
        {
            return Ok(Some(blob));
        }
        let Some(file) = read_file(path, self.transaction.as_deref_mut(), self.job)? else {
            return Ok(None);
        };
        self.hashes
            .insert(file.fingerprint, file.read_started, file.blob);
        Ok(Some(file.blob))
    }
}
