//! Lookups and attributes in cells and generated files, with a cell's edits laid over it.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::FileType;
use rustix::io::{Errno, Result};

use super::push::is_worth_pushing;
use super::{Found, Lookup, RealDirectory};
use crate::cell::edit::Layer;
use crate::cell::tree::{Entry, Kind};
use crate::view::filesystem::table::{Area, Arrival, Body, Key, Link, Table};
use crate::view::filesystem::{Attr, Ino, Stat, View};

pub(super) struct IndexedDirectory {
    pub(super) ino: Ino,
    pub(super) area: Arc<Area>,
    pub(super) path: PathBuf,
    pub(super) layer: Option<Arc<Layer>>,
}

impl View {
    pub(super) fn lookup_indexed(
        &self,
        directory: &IndexedDirectory,
        name: &OsStr,
    ) -> Result<Lookup> {
        let path = directory.path.join(name);
        let Some(layer) = &directory.layer else {
            return Ok(self.table.lock().lookup_entry(directory, name, &path));
        };
        let editing = self.editing.lock();
        let hidden = layer.hides(&path);
        if let Some(upper) = self.upper(directory)?
            && let Some(stat) = self.stat_in(&upper, name)?
        {
            let tree = self.table.lock().tree(&directory.area).cloned();
            let lower = tree
                .as_ref()
                .and_then(|tree| Some(tree.find(&path)?.kind()));
            if hidden || !stat.is_directory() || lower != Some(Kind::Directory) {
                // It may wait for pages, which other requests must be free to bring.
                drop(editing);
                return self.lookup_real(&upper, name, true);
            }
        }
        Ok(match hidden {
            true => Lookup::Absent { keep: true },
            false => self.table.lock().lookup_entry(directory, name, &path),
        })
    }

    pub(super) fn indexed_names(&self, directory: &IndexedDirectory) -> Result<Vec<OsString>> {
        let tree = self.table.lock().tree(&directory.area).cloned();
        let entry = tree.as_ref().and_then(|tree| tree.find(&directory.path));
        let children = entry.into_iter().flat_map(Entry::children);
        let mut names: Vec<OsString> = children.map(|child| child.name().to_owned()).collect();
        if let Some(layer) = &directory.layer {
            let _editing = self.editing.lock();
            names.retain(|name| !layer.hides(&directory.path.join(name)));
            if let Some(upper) = self.upper(directory)? {
                names.extend(upper.names()?);
            }
        }
        Ok(names)
    }

    fn upper(&self, directory: &IndexedDirectory) -> Result<Option<RealDirectory>> {
        match self.upper_directory(directory.ino, false) {
            Ok(handle) => self.real_directory(directory.ino, handle).map(Some),
            Err(Errno::NOENT | Errno::NOTDIR) => Ok(None),
            Err(error) => Err(error),
        }
    }

    pub(super) fn getattr_indexed(&self, ino: Ino) -> Result<Found> {
        let table = self.table.lock();
        let node = table.get(ino)?;
        let area = Arc::clone(&node.area);
        let retired = matches!(node.body, Body::Retired(_));
        let editable = table.layer(&area).is_some();
        let entry = table.entry(ino);
        let is_directory = node.directory.is_some();
        drop(table);
        let mut attr = match &entry {
            Ok((tree, path)) => attr(ino, tree.find(path).ok_or(Errno::NOENT)?, editable),
            // The root of a cell that has no tree yet.
            Err(_) if is_directory => {
                Attr::made_up(ino, FileType::Directory, std::time::UNIX_EPOCH)
            }
            Err(error) => return Err(*error),
        };
        let mut keep = entry.is_ok();
        if retired {
            attr.links = 0;
        } else if let (Area::Cell(cell), true) = (&*area, is_directory) {
            if editable && let Ok(upper) = self.upper_directory(ino, false).and_then(Stat::of) {
                let upper = upper.attr(ino);
                attr = Attr {
                    modified: attr.modified.max(upper.modified),
                    links: 1,
                    ..upper
                };
            }
            keep = keep && self.gate.leave_open(cell, ino);
        }
        Ok(Found::new(attr, keep))
    }
}

impl Table {
    pub(super) fn lookup_entry(
        &mut self,
        directory: &IndexedDirectory,
        name: &OsStr,
        path: &Path,
    ) -> Lookup {
        let area = &directory.area;
        let retired =
            |node: &crate::view::filesystem::table::Node| matches!(node.body, Body::Retired(_));
        let tree = self
            .tree(area)
            .filter(|_| !self.get(directory.ino).is_ok_and(retired));
        let Some(tree) = tree.cloned() else {
            return Lookup::Absent { keep: false };
        };
        let Some(entry) = tree.find(path) else {
            return Lookup::Absent { keep: true };
        };
        let is_directory = entry.kind() == Kind::Directory;
        let ino = self.remember(Arrival {
            key: Key::indexed(area, path, entry.born()),
            area,
            body: Body::Indexed,
            is_directory,
        });
        self.link(ino, Link::new(directory.ino, name));
        let attr = attr(ino, entry, directory.layer.is_some());
        if is_worth_pushing(&attr) {
            self.mark_unread(ino, directory.ino);
        }
        Lookup::Found(Found {
            attr,
            keep_name: true,
            // The gate can only shut on an inode that the kernel already has, and this answer may
            // be on its way while it shuts. So a directory's attributes wait for their own request.
            keep_attr: !is_directory,
        })
    }
}

fn attr(ino: Ino, entry: Entry<'_>, editable: bool) -> Attr {
    let mut attr = Attr::indexed(ino, entry);
    if editable {
        attr.mode |= 0o200;
    }
    attr
}
