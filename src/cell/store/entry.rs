//! Finding a tree in the store, and putting one there with a single rename.

use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::thread;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::intake::threads;
use super::{Identity, Intake, Lock, Manifest, Node, Store, VERSION};
use crate::error::{Context, Error, Result};
use crate::sys::versioned::{self, Unusable};

pub(super) const TREE: &str = "tree";
const RECORD: &str = "entry.json";
/// Below this many files, starting a thread costs more than it saves.
const FILES_PER_THREAD: usize = 512;

/// A tree in the store, and what its maker noted about it.
#[derive(Debug)]
pub(crate) struct Entry<T> {
    pub(crate) tree: PathBuf,
    pub(crate) notes: T,
    /// Keeps `gc` away.
    pub(crate) lease: Lock,
}

#[derive(Serialize, Deserialize)]
struct Record<T> {
    /// Of all its files.
    bytes: u64,
    /// Syncing each file would cost several times as much as writing it, so a power cut may leave
    /// some short. This is the boot that wrote them, until a later boot has found them whole.
    unsynced_in: Option<String>,
    #[serde(flatten)]
    notes: T,
}

impl Store {
    /// The entry, unless it is missing or damaged.
    pub(crate) fn find<T>(&self, identity: &Identity) -> Result<Option<Entry<T>>>
    where
        T: Serialize + DeserializeOwned,
    {
        let directory = self.entry_directory(identity);
        if !self.exists()? {
            return Ok(None);
        }
        let Some(lease) = Lock::shared(&directory)? else {
            return Ok(None);
        };
        let (tree, path) = (directory.join(TREE), directory.join(RECORD));
        let mut record: Record<T> = match versioned::read_json(&path, VERSION) {
            Ok(Some(record)) if tree.is_dir() => record,
            Err(Unusable::Newer(error)) => return Err(error),
            _ => return Ok(None),
        };
        if record.unsynced_in.take().is_some_and(|then| then != boot()) {
            if bytes_below(&tree).ok() != Some(record.bytes) {
                return Ok(None);
            }
            // If this cannot be noted, the next reader counts again.
            let _ = versioned::write_json(&path, VERSION, &record);
        }
        let notes = record.notes;
        Ok(Some(Entry { tree, notes, lease }))
    }
}

impl Intake {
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
        let record = Record {
            bytes: self.check_out(manifest, &staged.join(TREE), proceed)?,
            unsynced_in: Some(boot()),
            notes,
        };
        versioned::write_json(&staged.join(RECORD), VERSION, &record)?;
        let _lease = Lock::shared(&staged)?;
        let directory = self.store.entry_directory(identity);
        let cannot_write = || self.store.cannot_write();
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
                self.loose.remove(blob);
            }
        }
        let gone = || Error::failure(format!("{} was removed", directory.display()));
        self.store.find(identity)?.ok_or_else(gone)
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

fn boot() -> String {
    let id = fs::read_to_string("/proc/sys/kernel/random/boot_id");
    id.unwrap_or_default().trim().to_owned()
}

fn bytes_below(directory: &Path) -> io::Result<u64> {
    let (mut bytes, mut waiting) = (0, vec![directory.to_owned()]);
    while let Some(directory) = waiting.pop() {
        for entry in fs::read_dir(directory)? {
            let entry = entry?;
            match entry.metadata()? {
                found if found.is_dir() => waiting.push(entry.path()),
                found if found.is_file() => bytes += found.len(),
                _ => {}
            }
        }
    }
    Ok(bytes)
}
