//! A lockfile cell as one plain directory, for a Nix cell that has it in `inputs`.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::PathBuf;

use super::entry::{Notes, whole_index};
use crate::cell::store::{Identity, Store};
use crate::cell::tree::Kind;
use crate::error::{Context, Error, Result};

/// Makes the directory out of hard links, once, inside the cell's entry. What leads to this
/// machine's paths is left out, so that the input has one hash for a whole team.
pub(crate) fn whole_directory(store: &Store, identity: &Identity) -> Result<PathBuf> {
    let entry = store.find::<Notes>(identity)?.ok_or_else(|| {
        Error::failure("the cell is no longer in the store")
            .hint("run `turnkey refresh` to make it again")
    })?;
    let whole = entry.tree.with_file_name("whole");
    if whole.is_dir() {
        return Ok(whole);
    }
    let cannot_write = || format!("cannot write {}", whole.display());
    let transaction = store.transaction()?;
    let staged = transaction.scratch().join("whole");
    fs::create_dir(&staged).context(cannot_write)?;
    whole_index(&entry.tree)?.walk(|path, kind, source| {
        if entry.notes.local.iter().any(|local| local == path) {
            return Ok(false);
        }
        let place = staged.join(path);
        let made = match kind {
            Kind::Directory => fs::create_dir(place),
            Kind::Symlink => symlink(source, place),
            Kind::File | Kind::Executable => {
                fs::hard_link(source, &place).or_else(|_| fs::copy(source, &place).map(|_| ()))
            }
        };
        made.context(cannot_write)?;
        Ok(kind == Kind::Directory)
    })?;
    match fs::rename(&staged, &whole) {
        // Another process has just made it.
        Err(_) if whole.is_dir() => {}
        other => other.context(cannot_write)?,
    }
    Ok(whole)
}
