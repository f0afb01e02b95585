//! Which patches a cell has, and in what order they apply.
//!
//! First come those that `patches` lists, and then those in the cell's own directory under
//! `.turnkey/patches`, in the order of their names.

use std::fs;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::config::{Cell, CellName};
use crate::error::{Context, Result};
use crate::sys::walk::Walk;

const DIRECTORY: &str = ".turnkey/patches";

/// Where a cell's own patches are, from the repository's root.
pub(crate) fn directory(name: &CellName) -> PathBuf {
    Path::new(DIRECTORY).join(name.as_str())
}

/// Whether `*.patch` or `*.diff` matches. As in a shell, that leaves out hidden files, such as the
/// locks that editors make.
pub(crate) fn is_patch(path: &Path) -> bool {
    let name = lowercase_name(path);
    !name.starts_with(b".") && (name.ends_with(b".patch") || name.ends_with(b".diff"))
}

fn lowercase_name(path: &Path) -> Vec<u8> {
    let name = path.file_name().unwrap_or_default();
    name.as_bytes().to_ascii_lowercase()
}

/// The paths of a cell's patches from the repository's root, in the order in which they apply.
pub(crate) fn paths(repo: &Path, name: &CellName, cell: &Cell) -> Result<Vec<PathBuf>> {
    let mut paths: Vec<PathBuf> = cell.patches.iter().map(|p| p.as_path().into()).collect();
    let directory = directory(name);
    let cannot_list = || format!("cannot list {}", directory.display());
    let entries = match fs::read_dir(repo.join(&directory)) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(paths),
        other => other.context(cannot_list)?,
    };
    let declared = paths.len();
    for entry in entries {
        let path = directory.join(entry.context(cannot_list)?.file_name());
        if is_patch(&path) && !paths[..declared].contains(&path) {
            paths.push(path);
        }
    }
    paths[declared..].sort();
    Ok(paths)
}

/// The path, from the repository's root, for a patch that is to apply after all of a cell's.
pub(crate) fn next_path(repo: &Path, name: &CellName) -> Result<PathBuf> {
    let present = paths(repo, name, &Cell::default())?;
    let Some(last) = present.last() else {
        return Ok(directory(name).join("0001.patch"));
    };
    let mut stem = last.file_stem().unwrap_or_default().to_owned();
    let digits = stem.to_string_lossy();
    let digits = digits.split(|c: char| !c.is_ascii_digit()).next();
    let number = digits.and_then(|digits| digits.parse::<u16>().ok());
    let numbered = number.map(|n| last.with_file_name(format!("{:04}.patch", u32::from(n) + 1)));
    Ok(numbered.filter(|path| path > last).unwrap_or_else(|| {
        stem.push("_1.patch");
        last.with_file_name(stem)
    }))
}

/// A warning for each file under `.turnkey/patches` that is applied to none of `cells`, such as
/// those of a cell that was renamed.
pub(crate) fn unused<'a>(
    repo: &Path,
    cells: impl IntoIterator<Item = &'a CellName>,
) -> Vec<String> {
    let directories: Vec<PathBuf> = cells.into_iter().map(directory).collect();
    let mut warnings = Vec::new();
    // A directory that cannot be read fails the update of its cell, so it needs no warning here.
    for entry in Walk::new(&repo.join(DIRECTORY)).flatten() {
        let path = Path::new(DIRECTORY).join(entry.relative());
        let name = lowercase_name(&path);
        let is_aside =
            name.starts_with(b".") || name.starts_with(b"readme") || name.ends_with(b"~");
        if is_aside || entry.path.is_dir() {
            continue;
        }
        let cause = if !directories.iter().any(|known| path.parent() == Some(known)) {
            "its directory is not named after a cell"
        } else if !is_patch(&path) {
            "its name does not end in .patch or .diff"
        } else {
            continue;
        };
        warnings.push(format!("{} is not applied: {cause}", path.display()));
    }
    warnings.sort();
    warnings
}
