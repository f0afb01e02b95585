//! Patches: finding a cell's, applying them with `-p1`, and writing new ones.

mod apply;
mod binary;
mod hunk;
mod names;
mod parse;
#[cfg(test)]
mod tests;
mod write;

use std::fs;
use std::io::{ErrorKind, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use sha2::{Digest, Sha256};

pub(crate) use write::{Difference, Side, write};

use super::{AppliedPatch, Job, open_file};
use crate::cell::store::{Intake, Manifest};
use crate::config::Cell;
use crate::config::CellName;
use crate::error::{Context, Error, Result};
use crate::sys::text;

/// Of a patch, and of a file that it changes. Both are held in memory.
const MAX_BYTES: u64 = 256 << 20;

/// Where a cell's own patches are, from the repository's root. They apply in the order of their
/// names, after those that `patches` lists.
pub(super) fn directory(name: &CellName) -> PathBuf {
    Path::new(".turnkey/patches").join(name.as_str())
}

/// Whether `*.patch` matches. As in a shell, that leaves out the hidden files that editors make.
pub(super) fn is_patch(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().as_bytes();
    !name.starts_with(b".") && name.to_ascii_lowercase().ends_with(b".patch")
}

/// The paths of a cell's patches from the repository's root, in the order in which they apply.
pub(super) fn paths(repo: &Path, name: &CellName, cell: &Cell) -> Result<Vec<PathBuf>> {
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

/// A patch, read once so that what is applied is what was hashed.
pub(super) struct Patch {
    pub(super) record: AppliedPatch,
    text: Vec<u8>,
}

impl Patch {
    pub(super) fn read(repo: &Path, path: &Path) -> Result<Self> {
        let about = |error: Error| error.about(format!("patch {}", path.display()));
        let unreadable = |error| {
            Error::failure(format!("cannot read it: {error}"))
                .hint("a patch is a file, and its path starts at the repository's root")
        };
        let read = || {
            let (file, found) = open_file(&repo.join(path)).map_err(unreadable)?;
            check_size(found.len())?;
            let mut bytes = Vec::new();
            file.take(MAX_BYTES)
                .read_to_end(&mut bytes)
                .map_err(unreadable)?;
            normalize(bytes)
        };
        let text = read().map_err(about)?;
        let record = AppliedPatch {
            path: path.to_string_lossy().into_owned(),
            sha256: format!("{:x}", Sha256::digest(&text)),
        };
        Ok(Self { record, text })
    }

    pub(super) fn apply(
        &self,
        tree: &mut Manifest,
        intake: &mut Intake,
        job: Job<'_>,
    ) -> Result<()> {
        let applied = parse::parse(&self.text).and_then(|commits| {
            let mut commits = commits.iter();
            commits.try_for_each(|files| apply::apply(files, tree, intake, job))
        });
        applied.map_err(|error| error.about(format!("patch {}", self.record.path)))
    }
}

/// Undoes what saving did to a patch. Unlike other text, its lines may hold any bytes, and may end
/// in CR because those of the patched file do: only its headers show whether an editor added them.
fn normalize(mut bytes: Vec<u8>) -> Result<Vec<u8>> {
    let wide = matches!(
        bytes[..],
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [0, ..] | [_, 0, ..]
    );
    if wide {
        bytes = text::decode(&bytes)?.into_bytes();
    }
    while bytes.starts_with("\u{feff}".as_bytes()) {
        bytes.drain(..3);
    }
    if !bytes.contains(&b'\n') {
        bytes
            .iter_mut()
            .filter(|byte| **byte == b'\r')
            .for_each(|byte| *byte = b'\n');
    }
    if !bytes.ends_with(b"\n") {
        bytes.push(b'\n');
    }
    let is_header = |line: &&[u8]| line.starts_with(b"diff --git ") || line.starts_with(b"+++ ");
    if !lines(&bytes)
        .find(is_header)
        .is_some_and(|line| line.ends_with(b"\r\n"))
    {
        return Ok(bytes);
    }
    let mut plain = Vec::with_capacity(bytes.len());
    for line in lines(&bytes) {
        plain.extend(
            line.strip_suffix(b"\r\n")
                .unwrap_or(&line[..line.len() - 1]),
        );
        plain.push(b'\n');
    }
    Ok(plain)
}

/// Each with its newline, if it has one.
fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split_inclusive(|&byte| byte == b'\n')
}

fn check_size(bytes: u64) -> Result<()> {
    if bytes <= MAX_BYTES {
        return Ok(());
    }
    Err(Error::failure(format!(
        "it is larger than the limit of {} MiB",
        MAX_BYTES >> 20
    ))
    .hint("make a change of this size in the source itself"))
}
