//! Copy-on-write for a cell that is being edited. Everywhere else, this finds the file on disk or
//! says that the place is read-only.

use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::io::{Errno, Result};

use crate::cell::edit::Layer;
use crate::cell::tree::Tree;
use crate::view::filesystem::attr::Ino;
use crate::view::filesystem::disk::{DiskDirectory, DiskFiles};
use crate::view::filesystem::kernel_cache::KernelCache;
use crate::view::filesystem::read::Namespace;
use crate::view::filesystem::stat::Stat;
use crate::view::filesystem::table::{Area, Handle, Link, Node, SharedTable};

/// An entry of a cell's tree that the edit layer does not cover yet.
pub(super) struct Lower {
    /// Its node, if the kernel knows it as an indexed entry.
    ino: Option<Ino>,
    layer: Arc<Layer>,
    tree: Arc<Tree>,
    path: PathBuf,
}

fn errno(error: std::io::Error) -> Errno {
    Errno::from_io_error(&error).unwrap_or(Errno::IO)
}

pub(crate) struct Overlay {
    pub(crate) table: SharedTable,
    pub(crate) kernel: Arc<KernelCache>,
    pub(crate) disk: Arc<DiskFiles>,
    pub(crate) namespace: Arc<Namespace>,
    /// Held while an edit layer is read or a file is copied into it.
    pub(crate) edit_lock: Arc<Mutex<()>>,
}

impl Overlay {
    pub(super) fn writable_directory(&self, ino: Ino) -> Result<DiskDirectory> {
        self.disk.directory(ino, self.writable(ino)?)
    }

    /// The file that a change to this node goes to.
    pub(super) fn writable(&self, ino: Ino) -> Result<Arc<Handle>> {
        let table = self.table.lock();
        let node = table.get(ino)?;
        // Its edits have been cleared, so what is written to it now would be lost.
        if matches!(*node.area, Area::Cell(_))
            && (node.deleted || table.shown.layer(&node.area).is_none())
        {
            return Err(Errno::ROFS);
        }
        let link = node.links.first().cloned();
        let is_on_disk = node.is_on_disk();
        let is_directory = node.is_directory();
        drop(table);
        if !is_on_disk && is_directory {
            return self.disk.descriptors.upper_directory(ino, true);
        }
        if !is_on_disk {
            self.copy_up(&link.ok_or(Errno::ROFS)?)?;
            if !self.table.lock().is_on_disk(ino) {
                return Err(Errno::ROFS);
            }
        }
        self.disk.descriptors.handle(ino)
    }

    fn lower(&self, link: &Link) -> Option<Lower> {
        let table = self.table.lock();
        let parent = table.get(link.parent).ok()?;
        let layer = table
            .shown
            .layer(&parent.area)
            .filter(|_| parent.is_indexed())?;
        let (tree, path) = table.entry(link.parent).ok()?;
        let path = path.join(&*link.name);
        let indexed = |&ino: &Ino| table.get(ino).is_ok_and(Node::is_indexed);
        (tree.find(&path).is_some() && !layer.hides(&path)).then(|| Lower {
            ino: table.child(link.parent, &link.name).filter(indexed),
            layer: Arc::clone(layer),
            tree,
            path,
        })
    }

    /// Copies what the cell has at this name, with all below it, into the edit layer. The nodes
    /// keep their numbers, so whoever has one open goes on with the copy.
    pub(super) fn copy_up(&self, link: &Link) -> Result<()> {
        if self.lower(link).is_none() {
            return Ok(());
        }
        let _editing = self.edit_lock.lock();
        let Some(lower) = self.lower(link) else {
            return Ok(());
        };
        lower
            .layer
            .copy_up(&lower.tree, &lower.path)
            .map_err(errno)?;
        let nodes = lower.ino.map(|ino| self.table.lock().subtree(ino));
        for ino in nodes.into_iter().flatten() {
            let table = self.table.lock();
            let Ok(node) = table.get(ino) else { continue };
            let Some(link) = node.links.first().filter(|_| node.is_indexed()).cloned() else {
                continue;
            };
            drop(table);
            let stat = Stat::at(self.disk.descriptors.handle(link.parent)?, &*link.name)?;
            self.table.lock().move_to_disk(ino, &stat);
            self.kernel.drop_attributes(ino);
        }
        Ok(())
    }

    /// What the cell has at a name that is about to be removed or replaced.
    pub(super) fn to_whiteout(&self, link: &Link) -> Result<Option<Lower>> {
        let lower = self.lower(link);
        if let Some(ino) = lower.as_ref().and_then(|lower| lower.ino) {
            let is_directory = self.table.lock().is_directory(ino);
            if is_directory && !self.namespace.is_empty(ino)? {
                return Err(Errno::NOTEMPTY);
            }
        }
        Ok(lower)
    }

    /// Hides an entry of the cell.
    pub(super) fn add_whiteout(&self, lower: &Lower) -> Result<()> {
        lower.layer.cover(&lower.tree, &lower.path).map_err(errno)?;
        if let Some(ino) = lower.ino {
            self.table.lock().pin_to_old_index(ino);
        }
        Ok(())
    }

    /// Hides what the cell has at this name, and says whether it had anything.
    pub(super) fn whiteout(&self, link: &Link) -> Result<bool> {
        let lower = self.to_whiteout(link)?;
        lower.map_or(Ok(false), |lower| self.add_whiteout(&lower).map(|()| true))
    }
}
