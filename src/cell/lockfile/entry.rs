//! What a lockfile cell keeps in its entry in the store.
//!
//! The entry's tree holds only the cell's own files, such as links and patched files. Beside it lie
//!
//! ```text
//! index       the whole cell, with the packages grafted in
//! scratch/    what tools write: bytecode, `node_modules/.cache`
//! whole/      the cell as one directory, once a Nix cell has asked for it
//! ```

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::cell::store::{Entry, Identity};
use crate::cell::tree::{Part, Tree};
use crate::error::{Context, Error, Result};

const INDEX: &str = "index";
pub(super) const SCRATCH: &str = "scratch";

/// Kept with the cell's entry.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Notes {
    /// `gc` reads this key.
    pub(super) packages: Vec<Identity>,
    pub(crate) warnings: Vec<String>,
    pub(crate) symlink_level: Option<u32>,
    pub(super) local: Vec<PathBuf>,
    pub(super) writable: Vec<PathBuf>,
}

/// Indexes the cell whose entry has the tree `root` into the new file `index`.
pub(crate) fn index(root: &Path, previous: Option<&Tree>, index: &Path) -> Result<Tree> {
    whole_index(root)?.into_tree(previous, index)
}

pub(super) fn whole_index(root: &Path) -> Result<Part> {
    read_index(root)?.ok_or_else(|| {
        Error::failure(format!("the index of {} is gone", root.display()))
            .hint("run `turnkey refresh` to make it again")
    })
}

pub(super) fn read_index(root: &Path) -> Result<Option<Part>> {
    Part::read(&root.with_file_name(INDEX), root)
}

/// The index has a checksum and can be made again, so it is not synced.
pub(super) fn write_index(root: &Path, index: &Part) -> Result<()> {
    let path = root.with_file_name(INDEX);
    let write = || -> std::io::Result<()> {
        let mut file = tempfile::NamedTempFile::new_in(root.with_file_name(""))?;
        file.write_all(&index.encode())?;
        file.persist(&path)?;
        Ok(())
    };
    write().context(|| format!("cannot write {}", path.display()))
}

pub(super) fn make_scratch(entry: &Entry<Notes>) -> Result<()> {
    for name in &entry.notes.writable {
        let path = entry.tree.with_file_name(SCRATCH).join(name);
        fs::create_dir_all(&path).context(|| format!("cannot create {}", path.display()))?;
    }
    Ok(())
}
