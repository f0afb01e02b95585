//! The directories of cells that have been in use, remembered from one mount to the next.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::sys::{dirs, versioned};
use crate::view::filesystem::table::{Area, InodeTable, TOP};

const VERSION: u32 = 1;
const MAX_DIRECTORIES: usize = 100_000;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct WorkingSet {
    /// Each directory from the top of the view, and whether a file in it was read.
    pub(super) directories: BTreeMap<String, bool>,
}

fn location(mount_point: &Path) -> Result<PathBuf> {
    Ok(dirs::cache()?.join("preload").join(dirs::key(mount_point)))
}

impl WorkingSet {
    /// It only saves time, so one that cannot be read is as good as an empty one.
    pub(super) fn load(mount_point: &Path) -> Self {
        let stored = location(mount_point).map(|path| versioned::read_json(&path, VERSION));
        stored
            .ok()
            .and_then(Result::ok)
            .flatten()
            .unwrap_or_default()
    }

    pub(super) fn save(&self, mount_point: &Path) -> Result<()> {
        versioned::write_json(&location(mount_point)?, VERSION, self)
    }

    /// Adds the directories of cells in which the kernel knows an entry.
    pub(super) fn add_known(&mut self, table: &InodeTable) {
        for (ino, was_read) in table.used_directories(TOP) {
            let is_in_cell = table
                .get(ino)
                .is_ok_and(|node| matches!(*node.area, Area::Cell(_)));
            let path = table.view_path(ino).filter(|_| is_in_cell);
            let Some(path) = path.and_then(|path| path.into_os_string().into_string().ok()) else {
                continue;
            };
            if self.directories.len() < MAX_DIRECTORIES {
                *self.directories.entry(path).or_default() |= was_read;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_opens() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, r#"{"version":1,"directories":{"external/a":true}}"#).unwrap();
        let set: WorkingSet = versioned::read_json(file.path(), VERSION).unwrap().unwrap();
        assert_eq!(set.directories, [("external/a".to_owned(), true)].into());
    }
}
