//! Copy-on-write for a cell that is being edited. Everywhere else, this finds the real file or
//! says that the place is read-only.

use std::path::PathBuf;
use std::sync::Arc;

use rustix::io::{Errno, Result};

use crate::cell::edit::Layer;
use crate::cell::tree::Tree;
use crate::view::filesystem::handle::{Access, Handle};
use crate::view::filesystem::read::RealDirectory;
use crate::view::filesystem::table::{Area, Body, Link};
use crate::view::filesystem::{Ino, Stat, View};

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

impl View {
    /// What the edit layer has, or with `create` now gets, in the place of an indexed directory.
    pub(in crate::view::filesystem) fn upper_directory(
        &self,
        ino: Ino,
        create: bool,
    ) -> Result<Arc<Handle>> {
        let table = self.table.lock();
        let node = table.get(ino)?;
        let layer = table
            .layer(&node.area)
            .filter(|_| matches!(node.body, Body::Indexed));
        let layer = layer
            .cloned()
            .ok_or(if create { Errno::ROFS } else { Errno::NOENT })?;
        let path = table.tree_path(ino)?;
        drop(table);
        Ok(Handle::new(layer.directory(&path, create)?, Access::Path))
    }

    pub(super) fn writable_directory(&self, ino: Ino) -> Result<RealDirectory> {
        self.real_directory(ino, self.writable(ino)?)
    }

    pub(super) fn writable(&self, ino: Ino) -> Result<Arc<Handle>> {
        let table = self.table.lock();
        let node = table.get(ino)?;
        // Its edits have been cleared, so what is written to it now would be lost.
        if matches!(*node.area, Area::Cell(_)) && (node.dead || table.layer(&node.area).is_none()) {
            return Err(Errno::ROFS);
        }
        let link = node.links.first().cloned();
        let real = matches!(node.body, Body::Real { .. });
        let is_directory = node.directory.is_some();
        drop(table);
        if !real && is_directory {
            return self.upper_directory(ino, true);
        }
        if !real {
            self.lift(&link.ok_or(Errno::ROFS)?)?;
            if !self.is_real(ino) {
                return Err(Errno::ROFS);
            }
        }
        self.handle(ino)
    }

    fn lower(&self, link: &Link) -> Option<Lower> {
        let table = self.table.lock();
        let parent = table.get(link.parent).ok()?;
        let layer = table
            .layer(&parent.area)
            .filter(|_| matches!(parent.body, Body::Indexed))?;
        let (tree, path) = table.entry(link.parent).ok()?;
        let path = path.join(&*link.name);
        let indexed = |&ino: &Ino| {
            table
                .get(ino)
                .is_ok_and(|node| matches!(node.body, Body::Indexed))
        };
        (tree.find(&path).is_some() && !layer.hides(&path)).then(|| Lower {
            ino: table.child(link.parent, &link.name).filter(indexed),
            layer: Arc::clone(layer),
            tree,
            path,
        })
    }

    /// Copies what the cell has at this name, with all below it, into the edit layer. The nodes
    /// keep their numbers, so whoever has one open goes on with the copy.
    pub(super) fn lift(&self, link: &Link) -> Result<()> {
        if self.lower(link).is_none() {
            return Ok(());
        }
        let _editing = self.editing.lock();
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
            let (Body::Indexed, Some(link)) = (&node.body, node.links.first()) else {
                continue;
            };
            let (area, link) = (Arc::clone(&node.area), link.clone());
            drop(table);
            let stat = Stat::at(self.handle(link.parent)?, &*link.name)?;
            self.table
                .lock()
                .make_real(ino, area.identity(&stat), stat.version());
            self.kernel().drop_attributes(ino);
        }
        Ok(())
    }

    /// What the cell has at a name that is about to be removed or replaced.
    pub(super) fn to_cover(&self, link: &Link) -> Result<Option<Lower>> {
        let lower = self.lower(link);
        match lower.as_ref().and_then(|lower| lower.ino) {
            Some(ino) if self.table.lock().is_directory(ino) && !self.is_empty(ino)? => {
                Err(Errno::NOTEMPTY)
            }
            _ => Ok(lower),
        }
    }

    pub(super) fn cover_now(&self, lower: &Lower) -> Result<()> {
        lower.layer.cover(&lower.tree, &lower.path).map_err(errno)?;
        if let Some(ino) = lower.ino {
            self.table.lock().retire(ino);
        }
        Ok(())
    }

    /// Hides what the cell has at this name, and says whether it had anything.
    pub(super) fn cover(&self, link: &Link) -> Result<bool> {
        let lower = self.to_cover(link)?;
        lower.map_or(Ok(false), |lower| self.cover_now(&lower).map(|()| true))
    }
}
