//! Pins, and the removal of whatever has none.
//!
//! Collecting makes no new file or directory, so it works on a full disk.

use std::collections::HashSet;
use std::ffi::OsString;
use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};

use serde::Serialize;

use super::borrowed::TREE;
use super::{Identity, Lock, Store};
use crate::error::{Context, Error, Result};
use crate::sys::dirs;
use crate::sys::files::remove_tree;

/// Each lock takes a descriptor.
const LOCKS_AT_ONCE: usize = 128;

/// What [`Store::gc`] removed.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
pub(crate) struct Collected {
    pub(crate) entries: u64,
    pub(crate) bytes: u64,
}

impl std::ops::AddAssign for Collected {
    fn add_assign(&mut self, more: Self) {
        self.entries += more.entries;
        self.bytes += more.bytes;
    }
}

impl Store {
    /// Makes `link` a symbolic link to the entry's tree, and keeps the entry for as long as that
    /// link stays at that absolute path, as `nix-store --add-root` does.
    pub(crate) fn pin(&self, identity: &Identity, link: &Path) -> Result<()> {
        self.create()?;
        let _writing = Lock::shared(&self.root)?;
        let directory = self.entry_directory(identity);
        let _lease = Lock::shared(&directory)?.ok_or_else(|| {
            Error::failure(format!("{} is no longer in the store", directory.display()))
                .hint("run `turnkey refresh` to make it again")
        })?;
        self.remove_dead_pins_now_and_then()?;
        let pin = self.root.join("pins").join(dirs::key(link));
        put_link(&directory.join(TREE), link)
            .and_then(|()| put_link(link, &pin))
            .context(|| format!("cannot create {}", link.display()))
    }

    /// Removes every entry that is not pinned, borrowed from or in use. Safe beside any other process,
    /// though while one is writing, the space is freed only by the next call.
    pub(crate) fn gc(&self) -> Result<Collected> {
        let mut collected = Collected::default();
        if !self.exists()? {
            return Ok(collected);
        }
        self.create()?;
        // Removing a borrower may free its lenders for the next round.
        while let removed @ 1.. = self.remove_unneeded_entries()? {
            collected.entries += removed;
        }
        if let Some(exclusive) = Lock::try_exclusive(&self.root)? {
            collected.bytes = self.sweep(&exclusive)? + self.sweep_packages(&exclusive)?;
        }
        Ok(collected)
    }

    fn remove_unneeded_entries(&self) -> Result<u64> {
        let _writing = Lock::shared(&self.root)?;
        let is_in = |needed: &HashSet<OsString>, entry: &Path| {
            needed.contains(entry.file_name().unwrap_or_default())
        };
        let needed = self.needed()?;
        let mut entries = self.list("entries")?;
        entries.retain(|entry| !is_in(&needed, entry));
        let mut removed = 0;
        for batch in entries.chunks(LOCKS_AT_ONCE) {
            let mut unused = Vec::new();
            for entry in batch {
                if let Some(lock) = Lock::try_exclusive(entry)? {
                    unused.push((entry, lock));
                }
            }
            // An entry's last user may have pinned it, or borrowed from it, since the first look.
            let needed = self.needed()?;
            for (entry, _lock) in unused {
                if !is_in(&needed, entry) {
                    self.move_to_tmp(entry)?;
                    removed += 1;
                }
            }
        }
        Ok(removed)
    }

    /// Takes an entry away in one step, so that no writer can find its name half free.
    fn move_to_tmp(&self, entry: &Path) -> Result<()> {
        let rename = || {
            let mut name = tempfile::Builder::new();
            name.disable_cleanup(true);
            name.make_in(self.root.join("tmp"), |path| fs::rename(entry, path))
        };
        if rename().is_err() {
            // Even a new name may need space. A reader takes an entry without a tree for damaged.
            remove_tree(&entry.join(TREE))?;
            rename().context(|| cannot_remove(entry))?;
        }
        Ok(())
    }

    /// Removes what killed writers left, dead pins, and the objects of no tree. Gives their size.
    pub(super) fn sweep(&self, _exclusive: &Lock) -> Result<u64> {
        for left in self.list("tmp")? {
            remove_tree(&left)?;
        }
        self.remove_dead_pins()?;
        let mut bytes = 0;
        for directory in self.list("objects")? {
            for object in self.list(directory)? {
                let found = fs::symlink_metadata(&object).context(|| cannot_remove(&object))?;
                if found.nlink() == 1 {
                    fs::remove_file(&object).context(|| cannot_remove(&object))?;
                    bytes += found.len();
                }
            }
        }
        Ok(bytes)
    }

    /// The more pins there are, the longer this waits, so pinning many cells takes linear time.
    fn remove_dead_pins_now_and_then(&self) -> Result<()> {
        static CALLS_TO_SKIP: AtomicUsize = AtomicUsize::new(0);
        let count_down = |left: usize| left.checked_sub(1);
        let skipped = CALLS_TO_SKIP.fetch_update(Ordering::Relaxed, Ordering::Relaxed, count_down);
        if skipped.is_err() {
            CALLS_TO_SKIP.store(self.remove_dead_pins()? / 16, Ordering::Relaxed);
        }
        Ok(())
    }

    /// Each update that fails or is outdated leaves a dead pin. Gives the number of live ones.
    fn remove_dead_pins(&self) -> Result<usize> {
        let mut live = 0;
        for pin in self.list("pins")? {
            if entry_of(&pin)?.is_some() {
                live += 1;
            } else if let Err(error) = fs::remove_file(&pin)
                && error.kind() != ErrorKind::NotFound
            {
                return Err(error).context(|| cannot_remove(&pin));
            }
        }
        Ok(live)
    }

    /// The names of the entries that are pinned or borrowed from.
    fn needed(&self) -> Result<HashSet<OsString>> {
        let lenders = self.lenders()?.into_iter();
        let mut needed: HashSet<_> = lenders.map(|lender| lender.to_string().into()).collect();
        for pin in self.list("pins")? {
            needed.extend(entry_of(&pin)?);
        }
        Ok(needed)
    }
}

/// The name of the entry that a pin holds, or `None` if its link is gone.
fn entry_of(pin: &Path) -> Result<Option<OsString>> {
    use ErrorKind::{InvalidInput, NotADirectory, NotFound};
    match fs::read_link(pin).and_then(fs::read_link) {
        Ok(tree) => Ok(tree.parent().and_then(Path::file_name).map(Into::into)),
        Err(error) if matches!(error.kind(), NotFound | NotADirectory | InvalidInput) => Ok(None),
        Err(error) => Err(error).context(|| format!("cannot follow {}", pin.display())),
    }
}

fn put_link(target: &Path, link: &Path) -> io::Result<()> {
    if fs::read_link(link).is_ok_and(|old| old == target) {
        return Ok(());
    }
    let directory = link.with_file_name("");
    fs::create_dir_all(&directory)?;
    let new = tempfile::Builder::new().make_in(&directory, |path| symlink(target, path))?;
    Ok(new.persist(link)?)
}

fn cannot_remove(path: &Path) -> String {
    format!("cannot remove {}", path.display())
}
