//! Pins, and the removal of whatever has none.

use std::collections::HashSet;
use std::ffi::OsString;
use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::Path;

use super::entry::TREE;
use super::{Collected, Identity, Lock, Store};
use crate::error::{Context, Error, Result};
use crate::sys::dirs;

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
        self.remove_dead_pins()?;
        let pin = self.root.join("pins").join(dirs::key(link));
        put_link(&directory.join(TREE), link)
            .and_then(|()| put_link(link, &pin))
            .context(|| format!("cannot create {}", link.display()))
    }

    /// Removes every entry that is neither pinned nor in use. Safe beside any other process,
    /// though while one is writing, the space is freed only by the next call.
    pub(crate) fn gc(&self) -> Result<Collected> {
        let mut collected = Collected::default();
        if !self.exists()? {
            return Ok(collected);
        }
        self.create()?;
        {
            let _writing = Lock::shared(&self.root)?;
            let bin = self.scratch()?;
            let mut pinned = self.pinned()?;
            for directory in self.list("entries")? {
                let name = directory.file_name().unwrap_or_default();
                if pinned.contains(name) {
                    continue;
                }
                let Some(_unused) = Lock::try_exclusive(&directory)? else {
                    continue;
                };
                // Its last user may have pinned it since the pins were read.
                pinned = self.pinned()?;
                if !pinned.contains(name) {
                    let moved = fs::rename(&directory, bin.path().join(name));
                    moved.context(|| cannot_remove(&directory))?;
                    collected.entries += 1;
                }
            }
        }
        if let Some(alone) = Lock::try_exclusive(&self.root)? {
            collected.bytes = self.sweep(&alone)?;
        }
        Ok(collected)
    }

    /// Removes what killed writers left, dead pins, and the objects of no tree. Gives their size.
    pub(super) fn sweep(&self, _alone: &Lock) -> Result<u64> {
        for left in self.list("tmp")? {
            let removed = fs::remove_dir_all(&left).or_else(|_| fs::remove_file(&left));
            removed.context(|| cannot_remove(&left))?;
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

    /// Each update that fails or is outdated leaves one.
    fn remove_dead_pins(&self) -> Result<()> {
        for pin in self.list("pins")? {
            if entry_of(&pin)?.is_none()
                && let Err(error) = fs::remove_file(&pin)
                && error.kind() != ErrorKind::NotFound
            {
                return Err(error).context(|| cannot_remove(&pin));
            }
        }
        Ok(())
    }

    fn pinned(&self) -> Result<HashSet<OsString>> {
        let pins = self.list("pins")?;
        pins.iter()
            .filter_map(|pin| entry_of(pin).transpose())
            .collect()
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
