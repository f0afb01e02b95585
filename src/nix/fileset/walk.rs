//! Finds a set's files, entering only the directories that can hold one.
//!
//! This is not `sys::walk`: an archive needs its entries sorted and depth first, and a directory
//! from which a set names only a few entries is not listed at all.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use super::disk::Disk;
use super::rule::Rule;
use super::{File, FileType, stack};
use crate::error::Result;

type Visit<'a> = dyn FnMut(&Path, FileType) -> Result<()> + Send + 'a;

/// Visits each file at or below `base` that `rule` holds, and each directory before it is read, in
/// the order of an archive. `rule` is the rule for `/`.
pub(super) fn walk(rule: &Rule, base: &Path, disk: &Disk, visit: &mut Visit<'_>) -> Result<()> {
    stack::on_large_stack(|| descend(&rule.at(base)?, &mut base.to_owned(), disk, visit))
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

/// The entries of `directory` that `rule` has to be asked about.
fn candidates(rule: &Rule, directory: &Path, disk: &Disk) -> Result<Vec<(OsString, FileType)>> {
    let Some(names) = rule.few_names() else {
        return disk.entries(directory);
    };
    let mut entries = Vec::with_capacity(names.len());
    for name in names {
        if let Some(kind) = disk.kind(&directory.join(name))? {
            entries.push((name.to_owned(), kind));
        }
    }
    Ok(entries)
}
