//! Walks a directory into a [`Draft`], seeing through links into the Nix store.
//!
//! The walk is breadth first and sorted, as the index is. Links can make a small tree stand for a
//! huge one, so a tree that grows large through them is counted before any more of it is recorded.

use std::collections::{HashMap, VecDeque, hash_map};
use std::ffi::OsString;
use std::fs::{self, Metadata};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::atomic::AtomicBool;

use super::cancel;
use super::draft::Draft;
use super::format::{IndexRecord, Kind, Span};
use super::links::{Links, MAX_LINKS, follow, leaves, relative_target};
use crate::error::{Context, Error, Result};

const MAX_ENTRIES: usize = 10_000_000;
const MAX_DEPTH: usize = 1024;
/// Past this many entries, a tree that shows some directory twice is counted first.
const COUNT_FIRST_AT: usize = 20_000;

/// A directory of the tree.
struct Directory {
    record: usize,
    real: PathBuf,
    /// Its path in the tree.
    shown: PathBuf,
    /// How far it is below the root, or below the last link that was followed.
    below_origin: usize,
    parent: Option<Rc<Directory>>,
}

/// One entry of a directory, as the tree shows it.
struct Listed {
    name: OsString,
    metadata: Metadata,
    /// The target of a link that stays one.
    target: Option<PathBuf>,
    /// Where the content is, if a link was followed to it.
    origin: Option<PathBuf>,
}

struct Scanner<'a> {
    root: &'a Path,
    links: Links<'a>,
    cancel: &'a AtomicBool,
    draft: Draft,
    /// The path in the tree of the root, and of each directory that a link led to.
    origins: HashMap<PathBuf, PathBuf>,
    shows_a_directory_twice: bool,
    /// The record of each file that a link led to, with its directory and its real path.
    linked_files: Vec<(usize, Rc<Directory>, PathBuf)>,
}

pub(super) fn scan(root: &Path, links: Links<'_>, cancel: &AtomicBool) -> Result<Draft> {
    let real = follow(root, links).ok_or_else(|| link_loop(root))?;
    let metadata = fs::metadata(&real).context(|| format!("cannot read {}", real.display()))?;
    if !metadata.is_dir() {
        return Err(Error::failure(format!(
            "{} is a single file, and a cell must be a directory",
            root.display()
        ))
        .hint("make the derivation create the directory $out and put the file in it"));
    }
    let mut scanner = Scanner {
        root,
        links,
        cancel,
        draft: Draft::default(),
        origins: HashMap::from([(real.clone(), PathBuf::new())]),
        shows_a_directory_twice: false,
        linked_files: Vec::new(),
    };
    scanner.record_all(real)?;
    scanner.keep_links_within_the_tree();
    Ok(scanner.draft)
}

impl Scanner<'_> {
    fn record_all(&mut self, real: PathBuf) -> Result<()> {
        let origin = self.draft.intern(&real);
        self.draft.records.push(IndexRecord {
            origin,
            ..IndexRecord::default()
        });
        let top = Rc::new(Directory {
            record: 0,
            real,
            shown: PathBuf::new(),
            below_origin: 0,
            parent: None,
        });
        let mut is_counted = false;
        let mut queue = VecDeque::from([Rc::clone(&top)]);
        while let Some(directory) = queue.pop_front() {
            let first = self.draft.records.len();
            if first > COUNT_FIRST_AT && self.shows_a_directory_twice && !is_counted {
                self.count(&top, &mut HashMap::new())?;
                is_counted = true;
            }
            let entries = self.list(&directory)?;
            if first + entries.len() > MAX_ENTRIES {
                return Err(too_large(self.root));
            }
            self.draft.records[directory.record].content = Span::new(first..first + entries.len());
            for entry in entries {
                if entry.metadata.is_dir() {
                    queue.push_back(directory.child(&entry, self.draft.records.len()));
                }
                self.record(&directory, entry)?;
            }
        }
        Ok(())
    }

    fn record(&mut self, parent: &Rc<Directory>, entry: Listed) -> Result<()> {
        let shown = || parent.shown.join(&entry.name);
        let kind = Kind::of(&entry.metadata).ok_or_else(|| {
            Error::failure(format!("{} is a device, socket or FIFO", shown().display()))
                .hint("a cell can hold only files, directories and symbolic links")
        })?;
        let mut record = IndexRecord {
            name: self.draft.intern(&entry.name),
            kind: kind as u8,
            ..IndexRecord::default()
        };
        if kind != Kind::Directory {
            record.size = entry.metadata.len().into();
        }
        if let Some(target) = &entry.target {
            record.content = self.draft.intern(target);
        }
        if let Some(origin) = entry.origin {
            record.origin = self.draft.intern(&origin);
            if kind != Kind::Directory {
                let at = self.draft.records.len();
                self.linked_files.push((at, Rc::clone(parent), origin));
            } else if let hash_map::Entry::Vacant(unseen) = self.origins.entry(origin) {
                unseen.insert(shown());
            } else {
                self.shows_a_directory_twice = true;
            }
        }
        self.draft.records.push(record);
        Ok(())
    }

    /// The entries of `directory`, sorted by name, with links into the store followed.
    fn list(&self, directory: &Directory) -> Result<Vec<Listed>> {
        if directory.shown.iter().count() > MAX_DEPTH {
            return Err(too_large(self.root));
        }
        let cannot_list = || format!("cannot list {}", directory.real.display());
        let mut entries = Vec::new();
        for found in fs::read_dir(&directory.real).context(cannot_list)? {
            cancel::check(self.cancel)?;
            let found = found.context(cannot_list)?;
            let mut entry = Listed {
                name: found.file_name(),
                metadata: found.metadata().context(cannot_list)?,
                target: None,
                origin: None,
            };
            if entry.metadata.is_symlink() {
                self.read_link(directory, &mut entry)?;
            }
            entries.push(entry);
        }
        entries.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        Ok(entries)
    }

    fn read_link(&self, directory: &Directory, entry: &mut Listed) -> Result<()> {
        let link = directory.real.join(&entry.name);
        let target = fs::read_link(&link).context(|| format!("cannot read {}", link.display()))?;
        if let Links::IntoStore(store) = self.links {
            let is_loop = || link_loop(&directory.shown.join(&entry.name));
            let end = follow(&link, self.links).ok_or_else(is_loop)?;
            if leaves(&target, directory.below_origin)
                && end.parent().is_some_and(|p| p.starts_with(&store.physical))
                && let Ok(metadata) = fs::symlink_metadata(&end)
            {
                if directory.ancestors().any(|above| above.real == end) {
                    return Err(is_loop());
                }
                entry.metadata = metadata;
                entry.origin = Some(end);
                return Ok(());
            }
        }
        entry.target = Some(target);
        Ok(())
    }

    /// How many entries are below `directory`. Each real directory is listed once, however often
    /// the tree shows it.
    fn count(
        &self,
        directory: &Rc<Directory>,
        known: &mut HashMap<(PathBuf, usize), usize>,
    ) -> Result<usize> {
        let key = (directory.real.clone(), directory.below_origin);
        if let Some(&count) = known.get(&key) {
            return Ok(count);
        }
        let mut count = 0;
        for entry in self.list(directory)? {
            count += 1;
            if entry.metadata.is_dir() {
                count += self.count(&directory.child(&entry, 0), known)?;
            }
            if count > MAX_ENTRIES {
                return Err(too_large(self.root));
            }
        }
        known.insert(key, count);
        Ok(count)
    }

    /// Turns a followed link back into a link if the tree shows its file elsewhere too. A program
    /// that is started through such a link then still finds the files beside it. The record keeps
    /// its origin, which says where the link really ends.
    fn keep_links_within_the_tree(&mut self) {
        for (at, directory, file) in std::mem::take(&mut self.linked_files) {
            let through =
                |real: &Path, shown: &Path| Some(shown.join(file.strip_prefix(real).ok()?));
            let nearby = directory
                .ancestors()
                .find_map(|above| through(&above.real, &above.shown));
            let elsewhere = || {
                let mut above = file.ancestors();
                above.find_map(|real| through(real, self.origins.get(real)?))
            };
            let Some(shown) = nearby.or_else(elsewhere) else {
                continue;
            };
            let target = relative_target(&directory.shown, &shown);
            let content = self.draft.intern(&target);
            let record = &mut self.draft.records[at];
            record.kind = Kind::Symlink as u8;
            record.content = content;
            record.size = (target.as_os_str().len() as u64).into();
        }
    }
}

impl Directory {
    fn child(self: &Rc<Self>, entry: &Listed, record: usize) -> Rc<Self> {
        let (real, below_origin) = match &entry.origin {
            Some(origin) => (origin.clone(), 0),
            None => (self.real.join(&entry.name), self.below_origin + 1),
        };
        Rc::new(Self {
            record,
            real,
            shown: self.shown.join(&entry.name),
            below_origin,
            parent: Some(Rc::clone(self)),
        })
    }

    /// This directory, and then each one above it.
    fn ancestors(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |directory| directory.parent.as_deref())
    }
}

fn link_loop(path: &Path) -> Error {
    Error::failure(format!(
        "the symbolic link {} is a loop, or starts a chain of more than {MAX_LINKS} links",
        path.display()
    ))
    .hint("remove the link, or set `symlinks = \"keep\"` for this cell")
}

fn too_large(root: &Path) -> Error {
    Error::failure(format!(
        "{} has more than {MAX_ENTRIES} entries or {MAX_DEPTH} levels of directories",
        root.display()
    ))
    .hint("split the cell, or set `symlinks = \"keep\"` if links make it so large")
}
