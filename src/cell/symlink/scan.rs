//! Finds the links of a tree on disk.

use std::fs;
use std::path::{Path, PathBuf};

use super::Links;
use crate::error::{Context, Error, Result};

impl Links {
    /// The links of the directory, file or link at `root`. None is followed.
    pub fn scan(root: impl AsRef<Path>) -> Result<Self, Error> {
        let root = root.as_ref();
        let found = fs::symlink_metadata(root);
        let found = found.context(|| format!("cannot read {}", root.display()))?;
        let mut links = Self::default();
        let mut waiting = vec![(root.to_owned(), PathBuf::new(), found.file_type())];
        while let Some((real, path, kind)) = waiting.pop() {
            let cannot_read = || format!("cannot read {}", real.display());
            if kind.is_symlink() {
                let target = fs::read_link(&real).context(cannot_read)?;
                links.0.insert(path, target);
            } else if kind.is_dir() {
                for entry in fs::read_dir(&real).context(cannot_read)? {
                    let entry = entry.context(cannot_read)?;
                    let kind = entry.file_type().context(cannot_read)?;
                    if !kind.is_file() {
                        waiting.push((entry.path(), path.join(entry.file_name()), kind));
                    }
                }
            }
        }
        Ok(links)
    }
}
