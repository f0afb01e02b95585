//! Brings a tree in memory up to date with the disk.
//!
//! What has gone between being listed and being read is simply not in the result.

use std::ffi::OsStr;
use std::fs::{self, Metadata};
use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;

use super::changes::{ChangeLog, Dirty};
use super::directory::{Child, Children, Directory};
use super::scope::{Scope, special_file};
use crate::cell::source::Job;
use crate::cell::source::reader::read_file;
use crate::cell::store::{Manifest, Totals, Transaction};
use crate::error::{Context, Result};
use crate::sys::fingerprint::Fingerprint;

/// A scan that has read this much first measures the whole tree, so that one past a limit is
/// refused before the rest of it is read.
const MEASURE_AT: Totals = Totals {
    entries: 200_000,
    bytes: 1 << 30,
};

pub(super) struct Scanner<'a> {
    scope: &'a Scope,
    changes: Option<&'a mut ChangeLog>,
    /// Takes each file that is looked at and that the store lacks. Without it, files are only hashed.
    transaction: Option<&'a mut Transaction>,
    job: Job<'a>,
    /// How much has been read, until the tree has been measured.
    unmeasured: Option<Totals>,
}

impl<'a> Scanner<'a> {
    pub(super) fn new(
        scope: &'a Scope,
        changes: Option<&'a mut ChangeLog>,
        transaction: Option<&'a mut Transaction>,
        job: Job<'a>,
    ) -> Self {
        Self {
            scope,
            changes,
            transaction,
            job,
            unmeasured: Some(Totals::default()),
        }
    }

    /// The directory at `path` as it is now, given that only `dirty` has changed since `old`.
    pub(super) fn update(
        &mut self,
        path: &Path,
        old: &Arc<Directory>,
        dirty: &Dirty,
    ) -> Result<Arc<Directory>> {
        if dirty.is_whole {
            return self.list(path, Some(old));
        }
        if dirty.below.is_empty() {
            return Ok(Arc::clone(old));
        }
        let mut children = old.children.clone();
        for (name, dirty) in &dirty.below {
            let path = path.join(name);
            let child = match old.subdirectory(name) {
                Some(directory) if !dirty.is_whole => {
                    Some(Child::Directory(self.update(&path, directory, dirty)?))
                }
                _ => self.look_at(
                    &path,
                    fs::symlink_metadata(self.scope.real(&path)),
                    old.children.get(name),
                )?,
            };
            match child {
                Some(child) => children.insert(name.clone(), child),
                None => children.remove(name),
            };
        }
        Directory::new(children).map(Arc::new)
    }

    fn list(&mut self, path: &Path, old: Option<&Arc<Directory>>) -> Result<Arc<Directory>> {
        let real = self.scope.real(path);
        if let Some(changes) = &mut self.changes {
            changes.watch(&real, path);
        }
        let cannot_list = || format!("cannot list {}", real.display());
        let entries = match fs::read_dir(&real) {
            Err(error) if is_gone(&error) => return Directory::new(Children::new()).map(Arc::new),
            other => other.context(cannot_list)?,
        };
        // Listed to the end first, so that a deep tree does not hold a descriptor for each level.
        let mut found = Vec::new();
        for entry in entries {
            self.job.proceed()?;
            let entry = entry.context(cannot_list)?;
            if !self.scope.skips(&entry.path()) {
                self.count(Totals {
                    entries: 1,
                    bytes: 0,
                })?;
                found.push((entry.file_name(), entry.metadata()));
            }
        }
        let mut children = Children::new();
        for (name, metadata) in found {
            let before = old.and_then(|old| old.children.get::<OsStr>(&name));
            if let Some(child) = self.look_at(&path.join(&name), metadata, before)? {
                children.insert(name, child);
            }
        }
        Directory::new(children).map(Arc::new)
    }

    fn look_at(
        &mut self,
        path: &Path,
        metadata: std::io::Result<Metadata>,
        old: Option<&Child>,
    ) -> Result<Option<Child>> {
        self.job.proceed()?;
        Manifest::check_path(path)?;
        let real = self.scope.real(path);
        let cannot_read = || format!("cannot read {}", real.display());
        let metadata = match metadata {
            Err(error) if is_gone(&error) => return Ok(None),
            other => other.context(cannot_read)?,
        };
        if metadata.is_dir() {
            let old = match old {
                Some(Child::Directory(directory)) => Some(directory),
                _ => None,
            };
            return Ok(Some(Child::Directory(self.list(path, old)?)));
        }
        if metadata.is_symlink() {
            return match fs::read_link(&real) {
                Err(error) if is_gone(&error) || error.kind() == ErrorKind::InvalidInput => {
                    Ok(None)
                }
                other => Ok(Some(Child::Link(other.context(cannot_read)?))),
            };
        }
        if !metadata.is_file() {
            return Err(special_file(&real));
        }
        if let Some(Child::File(blob, Some(fingerprint))) = old
            && *fingerprint == Fingerprint::of(&metadata)
            && self
                .transaction
                .as_ref()
                .is_none_or(|transaction| transaction.has(*blob))
        {
            return Ok(old.cloned());
        }
        self.count(Totals {
            entries: 0,
            bytes: metadata.len(),
        })?;
        let read = read_file(&real, self.transaction.as_deref_mut(), self.job)?;
        Ok(read.map(|file| Child::File(file.blob, file.stable_fingerprint())))
    }

    fn count(&mut self, more: Totals) -> Result<()> {
        let Some(totals) = &mut self.unmeasured else {
            return Ok(());
        };
        totals.add(more)?;
        if totals.entries > MEASURE_AT.entries || totals.bytes > MEASURE_AT.bytes {
            self.unmeasured = None;
            self.scope.measure(self.job)?;
        }
        Ok(())
    }
}

fn is_gone(error: &std::io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory)
}
