//! Walks a directory into a [`Draft`], seeing through links into the Nix store.

use std::collections::VecDeque;
use std::ffi::OsString;
use std::fs::{self, Metadata};
use std::path::{Component, Path, PathBuf};
use std::rc::Rc;

use super::draft::Draft;
use super::format::{Kind, Record, Span};
use super::too_large;
use crate::error::{Context, Error, Result};

pub(super) const MAX_ENTRIES: usize = 10_000_000;
pub(super) const MAX_DEPTH: usize = 1024;
/// The kernel's own limit for one path.
const MAX_LINKS: usize = 40;

/// The Nix store's directory as store paths spell it, and where that is on disk.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct StoreDir {
    pub(crate) logical: PathBuf,
    /// Has no symbolic link in it.
    pub(crate) physical: PathBuf,
}

impl StoreDir {
    /// Where a path in the store is on disk. Any other path stays as it is.
    pub(crate) fn on_disk(&self, path: &Path) -> PathBuf {
        match path.strip_prefix(&self.logical) {
            Ok(rest) => self.physical.join(rest),
            Err(_) => path.to_owned(),
        }
    }
}

/// How a tree's symbolic links are indexed.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Links<'a> {
    Keep,
    /// A link that leads into the store is indexed as its target, and a loop is an error.
    IntoStore(&'a StoreDir),
}

/// A directory that is waiting to be listed.
struct Directory {
    record: usize,
    real: PathBuf,
    /// Its path in the tree.
    shown: PathBuf,
    /// How far it is below the root, or below the last link that was followed.
    below_origin: usize,
    parent: Option<Rc<Directory>>,
}

pub(super) fn scan(root: &Path, links: Links<'_>) -> Result<Draft> {
    let real = follow(root, links).ok_or_else(|| link_loop(root))?;
    if !metadata(&real)?.is_dir() {
        return Err(Error::failure(format!(
            "{} is a single file, and a cell must be a directory",
            root.display()
        ))
        .hint("make the derivation create the directory $out and put the file in it"));
    }
    let mut draft = Draft::default();
    let origin = draft.intern(&real);
    draft.records.push(Record {
        origin,
        ..Record::default()
    });
    let mut queue = VecDeque::from([Directory {
        record: 0,
        real,
        shown: PathBuf::new(),
        below_origin: 0,
        parent: None,
    }]);
    while let Some(directory) = queue.pop_front().map(Rc::new) {
        let entries = list(&directory.real)?;
        let first = draft.records.len();
        if first + entries.len() > MAX_ENTRIES || directory.shown.iter().count() > MAX_DEPTH {
            return Err(too_large(root));
        }
        draft.records[directory.record].content = Span::new(first..first + entries.len());
        for (name, metadata) in entries {
            queue.extend(add(&mut draft, &directory, name, metadata, links)?);
        }
    }
    Ok(draft)
}

/// Records one entry. A directory is given back to be listed later.
fn add(
    draft: &mut Draft,
    parent: &Rc<Directory>,
    name: OsString,
    mut found: Metadata,
    links: Links<'_>,
) -> Result<Option<Directory>> {
    let mut record = Record {
        name: draft.intern(&name),
        ..Record::default()
    };
    let mut real = parent.real.join(&name);
    let mut below_origin = parent.below_origin + 1;
    let shown = || parent.shown.join(&name);
    if found.is_symlink() {
        let target = fs::read_link(&real).context(|| format!("cannot read {}", real.display()))?;
        record.content = draft.intern(&target);
        if let Links::IntoStore(store) = links {
            let end = follow(&real, links).ok_or_else(|| link_loop(&shown()))?;
            if leaves(&target, parent.below_origin)
                && end.parent().is_some_and(|p| p.starts_with(&store.physical))
                && let Ok(target_found) = fs::symlink_metadata(&end)
            {
                let mut above = std::iter::successors(Some(parent), |d| d.parent.as_ref());
                if above.any(|directory| directory.real == end) {
                    return Err(link_loop(&shown()));
                }
                record.origin = draft.intern(&end);
                (real, found, below_origin) = (end, target_found, 0);
            }
        }
    }
    let kind = Kind::of(&found).ok_or_else(|| {
        Error::failure(format!("{} is a device, socket or FIFO", shown().display()))
            .hint("a cell can hold only files, directories and symbolic links")
    })?;
    record.kind = kind as u8;
    if kind != Kind::Directory {
        record.size = found.len().into();
    }
    draft.records.push(record);
    Ok((kind == Kind::Directory).then(|| Directory {
        record: draft.records.len() - 1,
        real,
        shown: shown(),
        below_origin,
        parent: Some(Rc::clone(parent)),
    }))
}

fn list(directory: &Path) -> Result<Vec<(OsString, Metadata)>> {
    let read = || -> std::io::Result<Vec<_>> {
        fs::read_dir(directory)?
            .map(|entry| entry.and_then(|entry| Ok((entry.file_name(), entry.metadata()?))))
            .collect()
    };
    let mut entries = read().context(|| format!("cannot list {}", directory.display()))?;
    entries.sort_unstable_by(|a, b| a.0.cmp(&b.0));
    Ok(entries)
}

fn metadata(path: &Path) -> Result<Metadata> {
    fs::metadata(path).context(|| format!("cannot read {}", path.display()))
}

/// Whether a link's target is absolute, or climbs more than `depth` directories.
fn leaves(target: &Path, depth: usize) -> bool {
    let step = |depth: usize, part: Component<'_>| match part {
        Component::RootDir => None,
        Component::ParentDir => depth.checked_sub(1),
        Component::Normal(_) => Some(depth + 1),
        _ => Some(depth),
    };
    target.components().try_fold(depth, step).is_none()
}

/// Resolves `path` as far as it stays in the store. `None` means a loop. The kernel cannot do
/// this, because the store may not be where its links say.
fn follow(path: &Path, links: Links<'_>) -> Option<PathBuf> {
    let Links::IntoStore(store) = links else {
        return Some(path.to_owned());
    };
    let mut done = path.parent()?.to_owned();
    let mut rest = vec![path.file_name()?.to_owned()];
    let mut followed = 0;
    while let Some(part) = rest.pop() {
        if part == ".." {
            done.pop();
            continue;
        }
        done.push(part);
        let ours = followed == 0 || done.starts_with(&store.physical);
        if let Some(target) = ours.then(|| fs::read_link(&done).ok()).flatten() {
            followed += 1;
            if followed > MAX_LINKS {
                return None;
            }
            done.pop();
            let target = store.on_disk(&target);
            rest.extend(target.iter().rev().filter(|p| *p != ".").map(Into::into));
        }
    }
    Some(done)
}

fn link_loop(path: &Path) -> Error {
    Error::failure(format!("the symbolic link {} is a loop", path.display()))
        .hint("remove the link, or set `symlinks = \"keep\"` for this cell")
}
