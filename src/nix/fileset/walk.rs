//! Finds a set's files, entering only the directories that can hold one.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use super::disk::Disk;
use super::rule::Rule;
use super::{File, FileSet, FileType, stack};
use crate::error::Result;

type Visit<'a> = dyn FnMut(&Path, FileType) -> Result<()> + Send + 'a;

impl FileSet {
    /// Visits each file, and each directory before it is read, in the order of an archive.
    pub(super) fn walk(&self, disk: &Disk, visit: &mut Visit<'_>) -> Result<()> {
        let Some(base) = self.base() else {
            return Ok(());
        };
        stack::with_room(|| descend(&self.rule.at(base)?, &mut base.to_owned(), disk, visit))
    }

    /// The absolute path of each file.
    pub(super) fn list(&self, disk: &Disk) -> Result<Vec<PathBuf>> {
        let mut files = Vec::new();
        self.walk(disk, &mut |path, kind| {
            files.extend((kind != FileType::Directory).then(|| path.to_owned()));
            Ok(())
        })?;
        Ok(files)
    }
}

fn descend(rule: &Rule, path: &mut PathBuf, disk: &Disk, visit: &mut Visit<'_>) -> Result<()> {
    if rule.is_nothing() || disk.skips(path) {
        return Ok(());
    }
    visit(path, FileType::Directory)?;
    for (name, kind) in candidates(rule, path, disk)? {
        path.push(&name);
        let name = &name;
        let entry = File { path, name, kind };
        if kind == FileType::Directory {
            descend(&rule.enter(&entry)?, path, disk, visit)?;
        } else if rule.holds(&entry)? {
            visit(path, kind)?;
        }
        path.pop();
    }
    Ok(())
}

fn candidates(rule: &Rule, directory: &Path, disk: &Disk) -> Result<Vec<(OsString, FileType)>> {
    let Some(names) = rule.few_names() else {
        return disk.entries(directory);
    };
    let mut entries = Vec::with_capacity(names.len());
    for name in names {
        let kind = disk.kind(&directory.join(name))?;
        entries.extend(kind.map(|kind| (name.to_owned(), kind)));
    }
    Ok(entries)
}
