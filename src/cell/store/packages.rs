//! The packages of lockfile cells, each stored once for all of a user's repositories.
//!
//! ```text
//! packages/ID/tree/    the unpacked package
//! packages/ID/index    what is in it; the index format has the version
//! ```
//!
//! A package lives for as long as an entry lists it under `packages` in its notes. Whoever adds
//! packages holds an [`Transaction`](super::Transaction) until that entry is committed, which keeps `gc` away.

use std::collections::HashSet;
use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use serde::Deserialize;

use super::{Identity, Lock, Store, VERSION};
use crate::cell::tree::Part;
use crate::error::{Context, Result};
use crate::sys::files::remove_tree;
use crate::sys::versioned::{self, Unusable};
use crate::sys::walk::Walk;

const TREE: &str = "tree";
const INDEX: &str = "index";

pub(crate) struct Packages {
    directory: PathBuf,
}

impl Packages {
    /// The package's index, if it is stored. Its files are not checked.
    pub(crate) fn find(&self, identity: &Identity) -> Result<Option<Part>> {
        let directory = self.directory.join(&identity.0);
        Part::read(&directory.join(INDEX), &directory.join(TREE))
    }

    /// Where the files of a package go while it is made in the directory `staged`.
    pub(crate) fn tree_in(staged: &Path) -> PathBuf {
        staged.join(TREE)
    }

    /// Stores the package that was made in `staged`, by one rename. A damaged copy is moved beside
    /// `staged`, and a sound one that another process has just stored is kept.
    pub(crate) fn insert(&self, identity: &Identity, staged: &Path, index: &Part) -> Result<Part> {
        let directory = self.directory.join(&identity.0);
        let cannot_write = || format!("cannot write to {}", self.directory.display());
        fs::write(staged.join(INDEX), index.encode()).context(cannot_write)?;
        while let Err(error) = fs::rename(staged, &directory) {
            match error.kind() {
                ErrorKind::NotFound if !self.directory.exists() => {
                    fs::create_dir_all(&self.directory).context(cannot_write)?;
                }
                ErrorKind::DirectoryNotEmpty | ErrorKind::AlreadyExists => {
                    if let Some(present) = self.find(identity)?
                        && present.is_intact()?
                    {
                        return Ok(present);
                    }
                    let damaged = staged.with_extension("damaged");
                    remove_tree(&damaged)?;
                    match fs::rename(&directory, damaged) {
                        Err(error) if error.kind() == ErrorKind::NotFound => {}
                        other => other.context(cannot_write)?,
                    }
                }
                _ => return Err(error).context(cannot_write),
            }
        }
        let stored = self.find(identity)?.ok_or(ErrorKind::NotFound);
        stored.context(cannot_write)
    }
}

impl Store {
    pub(crate) fn packages(&self) -> Packages {
        Packages {
            directory: self.root.join("packages"),
        }
    }

    /// The directory that holds an entry's tree. Other files in it are collected with the entry.
    pub(crate) fn beside_tree(&self, identity: &Identity) -> PathBuf {
        self.entry_directory(identity)
    }

    /// Removes the packages that no entry lists, and gives their size.
    pub(super) fn sweep_packages(&self, _alone: &Lock) -> Result<u64> {
        #[derive(Deserialize)]
        struct Notes {
            #[serde(default)]
            packages: Vec<Identity>,
        }
        let directory = self.packages().directory;
        if !directory.exists() {
            return Ok(0);
        }
        let mut listed = HashSet::new();
        for entry in self.list("entries")? {
            match versioned::read_json::<Notes>(&entry.join("entry.json"), VERSION) {
                Ok(Some(notes)) => listed.extend(notes.packages.into_iter().map(|id| id.0)),
                Ok(None) | Err(Unusable::Damaged(_)) => {}
                Err(other) => return Err(other.into()),
            }
        }
        let mut bytes = 0;
        for package in self.list(directory)? {
            let name = package.file_name().unwrap_or_default().to_string_lossy();
            if listed.contains(&*name) {
                continue;
            }
            let files = Walk::new(&package)
                .flatten()
                .filter(|e| e.file_type.is_file());
            bytes += files
                .flat_map(|file| file.metadata())
                .map(|m| m.len())
                .sum::<u64>();
            // Without its index, a package that is only half removed counts as missing.
            remove_tree(&package.join(INDEX))?;
            remove_tree(&package)?;
        }
        Ok(bytes)
    }
}
