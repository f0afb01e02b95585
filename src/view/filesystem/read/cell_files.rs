//! Lookups and attributes in cells and generated files, with a cell's edits laid over it.
//!
//! As in overlayfs, the cell's tree is the *lower* layer and its edits are the *upper* one.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use parking_lot::Mutex;
use rustix::fs::FileType;
use rustix::io::{Errno, Result};

use crate::cell::edit::Layer;
use crate::cell::tree::{Entry, Kind};
use crate::view::filesystem::attr::{Attr, Found, Ino, Lookup};
use crate::view::filesystem::disk::{DiskDirectory, DiskFiles};
use crate::view::filesystem::gate::Gate;
use crate::view::filesystem::stat::Stat;
use crate::view::filesystem::table::{Area, Body, InodeTable, Key, Link, SharedTable, TOP};

/// A directory of a tree, ready for any number of lookups.
pub(super) struct IndexedDirectory {
    ino: Ino,
    area: Arc<Area>,
    path: PathBuf,
    layer: Option<Arc<Layer>>,
}

impl IndexedDirectory {
    pub(super) fn of(table: &InodeTable, ino: Ino) -> Result<Self> {
        let area = &table.get(ino)?.area;
        Ok(Self {
            ino,
            area: Arc::clone(area),
            path: table.tree_path(ino)?,
            layer: table.shown.layer(area).cloned(),
        })
    }

    /// The root of the generated files, whose entries stand at the top of the view.
    pub(super) fn generated() -> Self {
        Self {
            ino: TOP,
            area: Arc::new(Area::Generated),
            path: PathBuf::new(),
            layer: None,
        }
    }
}

pub(crate) struct CellFiles {
    pub(crate) table: SharedTable,
    pub(crate) disk: Arc<DiskFiles>,
    pub(crate) gate: Arc<Gate>,
    /// Held while an edit layer is read or a file is copied into it.
    pub(crate) edit_lock: Arc<Mutex<()>>,
}

impl CellFiles {
    pub(super) fn lookup(&self, directory: &IndexedDirectory, name: &OsStr) -> Result<Lookup> {
        let path = directory.path.join(name);
        let Some(layer) = &directory.layer else {
            return Ok(self.lookup_lower(directory, name, &path));
        };
        let editing = self.edit_lock.lock();
        let is_hidden = layer.hides(&path);
        if let Some(upper) = self.upper(directory)?
            && let Some(stat) = self.disk.stat(&upper, name)?
        {
            let tree = self.table.lock().shown.tree(&directory.area).cloned();
            let lower = tree
                .as_ref()
                .and_then(|tree| Some(tree.find(&path)?.kind()));
            let is_merged = !is_hidden && stat.is_directory() && lower == Some(Kind::Directory);
            if !is_merged {
                // This may wait for pages, which other requests must be free to bring.
                drop(editing);
                return self.disk.lookup(&upper, name, true);
            }
        }
        if is_hidden {
            return Ok(Lookup::Absent { keep: true });
        }
        Ok(self.lookup_lower(directory, name, &path))
    }

    fn lookup_lower(&self, directory: &IndexedDirectory, name: &OsStr, path: &Path) -> Lookup {
        let mut table = self.table.lock();
        let area = &directory.area;
        let has_left = table
            .get(directory.ino)
            .is_ok_and(|node| matches!(node.body, Body::Pinned(_)));
        let Some(tree) = table.shown.tree(area).filter(|_| !has_left).cloned() else {
            return Lookup::Absent { keep: false };
        };
        let keep_name = !table.shown.is_gated_by_name(area);
        let Some(entry) = tree.find(path) else {
            return Lookup::Absent { keep: keep_name };
        };
        let mut attr = attr(0, entry, directory.layer.is_some());
        let key = Key::indexed(area, path, entry.born());
        attr.ino = table.remember(key, area, Body::Indexed, attr.kind);
        table.link(attr.ino, Link::new(directory.ino, name));
        if attr.is_small_file() {
            table.mark_unread(attr.ino, directory.ino);
        }
        Lookup::Found(Found {
            attr,
            keep_name,
            // The gate can only shut on an inode that the kernel already has, and this answer may
            // be on its way while it shuts. So a directory's attributes wait for their own request.
            keep_attr: attr.kind != FileType::Directory && **area != Area::Generated,
        })
    }

    pub(super) fn names(&self, directory: &IndexedDirectory) -> Result<Vec<OsString>> {
        let tree = self.table.lock().shown.tree(&directory.area).cloned();
        let entry = tree.as_ref().and_then(|tree| tree.find(&directory.path));
        let children = entry.into_iter().flat_map(Entry::children);
        let mut names: Vec<OsString> = children.map(|child| child.name().to_owned()).collect();
        if let Some(layer) = &directory.layer {
            let _editing = self.edit_lock.lock();
            names.retain(|name| !layer.hides(&directory.path.join(name)));
            if let Some(upper) = self.upper(directory)? {
                names.extend(upper.names()?);
            }
        }
        Ok(names)
    }

    fn upper(&self, directory: &IndexedDirectory) -> Result<Option<DiskDirectory>> {
        match self.disk.descriptors.upper_directory(directory.ino, false) {
            Ok(handle) => self.disk.directory(directory.ino, handle).map(Some),
            Err(Errno::NOENT | Errno::NOTDIR) => Ok(None),
            Err(error) => Err(error),
        }
    }

    pub(super) fn getattr(&self, ino: Ino) -> Result<Found> {
        let table = self.table.lock();
        let node = table.get(ino)?;
        let area = Arc::clone(&node.area);
        let has_left = matches!(node.body, Body::Pinned(_));
        let is_directory = node.is_directory();
        let is_editable = table.shown.layer(&area).is_some();
        let entry = table.entry(ino);
        drop(table);
        let mut attr = match &entry {
            Ok((tree, path)) => attr(ino, tree.find(path).ok_or(Errno::NOENT)?, is_editable),
            // The root of a cell that has no tree yet.
            Err(_) if is_directory => Attr::synthetic(ino, FileType::Directory, UNIX_EPOCH),
            Err(error) => return Err(*error),
        };
        // The gate holds some requests for generated files, so it must see them all.
        let mut keep = entry.is_ok() && *area != Area::Generated;
        if has_left {
            attr.links = 0;
        } else if let Area::Cell(cell) = &*area
            && is_directory
        {
            let upper = || {
                self.disk
                    .descriptors
                    .upper_directory(ino, false)
                    .and_then(Stat::of)
            };
            if is_editable && let Ok(upper) = upper() {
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

fn attr(ino: Ino, entry: Entry<'_>, is_editable: bool) -> Attr {
    let mut attr = Attr::indexed(ino, entry);
    if is_editable {
        attr.mode |= 0o200;
    }
    attr
}
