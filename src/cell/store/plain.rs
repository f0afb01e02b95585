//! An entry as plain directories, for a reader that would take a borrowed one for a link.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;

use serde_json::Value;

use super::verify::{Check, Inspection};
use super::{Entry, Identity, Store};
use crate::error::{Context, Error, Result};
use crate::sys::files::remove_tree;
use crate::sys::walk::Walk;

/// The copy is kept in the entry's directory, under this name and the checksum of its shape.
const PREFIX: &str = "plain-";

impl Store {
    /// A directory with the entry's whole tree and nothing borrowed. It goes with the entry.
    pub(crate) fn plain_tree(&self, identity: &Identity) -> Result<PathBuf> {
        let never = AtomicBool::new(false);
        let directory = self.entry_directory(identity);
        let entry = self.find_checked::<Value>(identity, Check::Trusted, &never)?;
        let entry = entry.ok_or_else(|| {
            Error::failure(format!("{} is no longer in the store", directory.display()))
                .hint("run `turnkey refresh` to make it again")
        })?;
        if entry.borrowed.is_empty() {
            return Ok(entry.tree);
        }
        let name_for = |tree: &Path| {
            let shape = Inspection::of(tree, &never)?.map(|found| found.sums.shape);
            Ok::<_, Error>(directory.join(format!("{PREFIX}{:x}", shape.unwrap_or(0))))
        };
        for path in self.list(&directory)? {
            let name = path.file_name().unwrap_or_default().to_string_lossy();
            if name.starts_with(PREFIX) {
                if name_for(&path)? == path {
                    return Ok(path);
                }
                remove_tree(&path)?;
            }
        }
        let transaction = self.begin()?;
        let staged = transaction.scratch().join("plain");
        copy(&entry, &entry.tree, Path::new(""), &staged)?;
        let path = name_for(&staged)?;
        match fs::rename(&staged, &path) {
            // Another process has just made it.
            Err(_) if path.is_dir() => {}
            other => other.context(|| self.cannot_write())?,
        }
        Ok(path)
    }
}

/// Makes the directory `path` of the entry, which is really at `from`, below `root`.
fn copy(entry: &Entry<Value>, from: &Path, path: &Path, root: &Path) -> Result<()> {
    let cannot_write = || format!("cannot write to {}", root.display());
    fs::create_dir(root.join(path)).context(cannot_write)?;
    for found in Walk::new(from) {
        let found = found?;
        let path = path.join(found.relative());
        let to = root.join(&path);
        if found.file_type.is_dir() {
            fs::create_dir(to).context(cannot_write)?;
        } else if found.file_type.is_file() {
            // An inode can have only so many names.
            if fs::hard_link(&found.path, &to).is_err() {
                fs::copy(&found.path, to).context(cannot_write)?;
            }
        } else if let Some(real) = entry.borrowed.real_path(&entry.tree, &path) {
            copy(entry, &real, &path, root)?;
        } else {
            let target = fs::read_link(&found.path).context(cannot_write)?;
            symlink(target, to).context(cannot_write)?;
        }
    }
    Ok(())
}
