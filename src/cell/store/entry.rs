//! Finding a tree in the store, and putting one there with a single rename.

use std::collections::BTreeSet;
use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::thread;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::borrowed::{Borrowed, TREE};
use super::layout::VERSION;
use super::transaction::threads;
use super::verify::{Check, Checksums, Inspection};
use super::{Blob, Identity, Lock, Manifest, Node, Store, Transaction};
use crate::error::{Context, Error, Result};
use crate::sys::proc;
use crate::sys::versioned::{self, Unusable};

const RECORD: &str = "entry.json";
/// Below this many files, starting a thread costs more than it saves.
const FILES_PER_THREAD: usize = 512;

/// A tree in the store, and what its maker noted about it.
#[derive(Debug)]
pub(crate) struct Entry<T> {
    pub(crate) tree: PathBuf,
    pub(crate) notes: T,
    pub(crate) borrowed: Borrowed,
    /// Keeps `gc` away.
    pub(crate) lease: Lock,
}

/// What `entry.json` holds.
#[derive(Serialize, Deserialize)]
struct EntryFile {
    /// The size of all its files.
    bytes: u64,
    /// The first release wrote none.
    checksums: Option<Checksums>,
    /// Syncing each file would cost several times as much as writing it, so a power cut may damage
    /// some. This is the boot that wrote them, until a later boot has read them all.
    unsynced_in: Option<String>,
    #[serde(default, skip_serializing_if = "Borrowed::is_empty")]
    borrowed: Borrowed,
    #[serde(flatten)]
    notes: Map<String, Value>,
}

impl Store {
    /// The entry, unless it is missing or its metadata shows damage.
    pub(crate) fn find<T: DeserializeOwned>(
        &self,
        identity: &Identity,
    ) -> Result<Option<Entry<T>>> {
        self.find_checked(identity, Check::Metadata, &AtomicBool::new(false))
    }

    /// The entry, unless it is missing or `check` finds it damaged. An entry that cannot be read
    /// just now is an error.
    pub(crate) fn find_checked<T: DeserializeOwned>(
        &self,
        identity: &Identity,
        check: Check,
        cancel: &AtomicBool,
    ) -> Result<Option<Entry<T>>> {
        let directory = self.entry_directory(identity);
        if !self.exists()? {
            return Ok(None);
        }
        let Some(lease) = Lock::shared(&directory)? else {
            return Ok(None);
        };
        if let Some(mut record) = read_record(&directory)?
            && self.is_intact(&directory, &mut record, check, cancel)?
            && self.lenders_are_intact(&record.borrowed, check, cancel)?
            && let Ok(notes) = serde_json::from_value(record.notes.into())
        {
            let tree = directory.join(TREE);
            let borrowed = record.borrowed;
            return Ok(Some(Entry {
                tree,
                notes,
                borrowed,
                lease,
            }));
        }
        tracing::warn!("{} is damaged, so it is not used", directory.display());
        Ok(None)
    }

    /// Whether there is an entry of this name at all, even a damaged one.
    pub(crate) fn contains(&self, identity: &Identity) -> bool {
        self.entry_directory(identity).exists()
    }

    /// The entries that some entry borrows from.
    pub(super) fn lenders(&self) -> Result<BTreeSet<Identity>> {
        let mut lenders = BTreeSet::new();
        for directory in self.list("entries")? {
            if let Some(record) = read_record(&directory)? {
                lenders.extend(record.borrowed.lenders().cloned());
            }
        }
        Ok(lenders)
    }

    fn lenders_are_intact(
        &self,
        borrowed: &Borrowed,
        check: Check,
        cancel: &AtomicBool,
    ) -> Result<bool> {
        for lender in borrowed.lenders().collect::<BTreeSet<_>>() {
            let directory = self.entry_directory(lender);
            let Some(mut record) = read_record(&directory)? else {
                return Ok(false);
            };
            if !self.is_intact(&directory, &mut record, check, cancel)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Checks an entry's tree, and notes in its record what need not be checked again.
    fn is_intact(
        &self,
        directory: &Path,
        record: &mut EntryFile,
        check: Check,
        cancel: &AtomicBool,
    ) -> Result<bool> {
        record.notes.remove("version");
        let tree = directory.join(TREE);
        if check == Check::Trusted {
            return Ok(tree.is_dir());
        }
        let Some(mut found) = Inspection::of(&tree, cancel)? else {
            return Ok(false);
        };
        let has_rebooted = record.unsynced_in.take_if(|then| *then != boot()).is_some();
        match record.checksums {
            Some(expected) if !has_rebooted => return found.matches(expected, check),
            Some(expected) => {
                if !found.matches(expected, Check::Content)? {
                    return Ok(false);
                }
            }
            // Without checksums, the evidence is that each file is an object, named by its hash.
            None => {
                let objects = self.root.join("objects");
                let is_object = |blob: Blob| objects.join(blob.object_name()).exists();
                if found.bytes != record.bytes || !found.read_content(is_object)? {
                    return Ok(false);
                }
                found.set_seals(true);
                record.checksums = Some(found.sums);
            }
        }
        // If this cannot be written, the next reader does the same work again.
        let _ = versioned::write_json(&directory.join(RECORD), VERSION, record);
        Ok(true)
    }
}

impl Transaction {
    /// Makes `manifest` the entry `identity`, unless someone else got there first.
    pub(crate) fn commit<T>(
        mut self,
        identity: &Identity,
        manifest: &Manifest,
        notes: T,
        proceed: &(dyn Fn() -> Result<()> + Sync),
    ) -> Result<Entry<T>>
    where
        T: Serialize + DeserializeOwned,
    {
        self.flush()?;
        let (staged, old) = (
            self.objects.scratch.join("new"),
            self.objects.scratch.join("old"),
        );
        let cannot_write = || self.store.cannot_write();
        let record = EntryFile {
            bytes: self.check_out(manifest, &staged.join(TREE), proceed)?,
            checksums: Some(Checksums::of(manifest)),
            unsynced_in: Some(boot()),
            borrowed: self.borrowed.clone(),
            notes: serde_json::to_value(&notes)
                .and_then(serde_json::from_value)
                .context(cannot_write)?,
        };
        // Not synced either: a record that a power cut damages is noticed, like a damaged file.
        fs::write(
            staged.join(RECORD),
            versioned::to_json(VERSION, &record).context(cannot_write)?,
        )
        .context(cannot_write)?;
        let lease = Lock::shared(&staged)?;
        let lease =
            lease.ok_or_else(|| Error::failure(format!("{} was removed", staged.display())))?;
        let directory = self.store.entry_directory(identity);
        while let Err(error) = fs::rename(&staged, &directory) {
            if !matches!(
                error.kind(),
                ErrorKind::DirectoryNotEmpty | ErrorKind::AlreadyExists
            ) {
                return Err(error).context(cannot_write);
            }
            // With this held, an entry that cannot be found is damaged, not just being collected.
            let Some(_theirs) = Lock::shared(&directory)? else {
                continue;
            };
            if let Some(entry) = self.store.find(identity)? {
                return Ok(entry);
            }
            match fs::rename(&directory, &old) {
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                other => other.context(cannot_write)?,
            }
        }
        for (_, node) in manifest.iter() {
            if let Node::File(blob) = node {
                self.uncommitted.remove(blob);
            }
        }
        let tree = directory.join(TREE);
        let borrowed = record.borrowed;
        Ok(Entry {
            tree,
            notes,
            borrowed,
            lease,
        })
    }

    /// Builds the tree at `root`, and gives the size of its files.
    fn check_out(
        &self,
        manifest: &Manifest,
        root: &Path,
        proceed: &(dyn Fn() -> Result<()> + Sync),
    ) -> Result<u64> {
        let cannot_write = || self.store.cannot_write();
        fs::create_dir_all(root).context(cannot_write)?;
        let mut files = Vec::new();
        for (path, node) in manifest.iter() {
            proceed()?;
            match node {
                Node::Directory => fs::create_dir(root.join(path)).context(cannot_write)?,
                Node::Link(target) => symlink(target, root.join(path)).context(cannot_write)?,
                Node::File(blob) => files.push((path, *blob)),
            }
        }
        let link_all = |files: &[(&Path, _)]| {
            files.iter().try_for_each(|&(path, blob)| {
                proceed()?;
                let linked = self.objects.link(blob, &root.join(path));
                linked.context(|| format!("cannot store {}", path.display()))
            })
        };
        let share = files.len().div_ceil(threads()).max(FILES_PER_THREAD);
        thread::scope(|scope| {
            let spawn = |files| scope.spawn(move || link_all(files));
            let workers: Vec<_> = files.chunks(share).map(spawn).collect();
            workers.into_iter().try_for_each(|worker| {
                let joined = worker.join();
                joined.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            })
        })?;
        Ok(files.iter().map(|(_, blob)| blob.size).sum())
    }
}

/// `None` if it is missing or damaged.
fn read_record(entry: &Path) -> Result<Option<EntryFile>> {
    match versioned::read_json(&entry.join(RECORD), VERSION) {
        Err(Unusable::Damaged(_)) => Ok(None),
        other => Ok(other?),
    }
}

fn boot() -> String {
    proc::sysctl("kernel/random/boot_id").unwrap_or_default()
}
