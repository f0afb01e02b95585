//! From nodes to paths and trees, and back.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::io::{Errno, Result};

use super::{Area, Body, Link, Name, TOP, Table};
use crate::cell::edit::Layer;
use crate::cell::tree::Tree;
use crate::view::filesystem::{Ino, ROOT};

impl Table {
    pub(in crate::view::filesystem) fn child(&self, parent: Ino, name: &OsStr) -> Option<Ino> {
        let directory = self.get(parent).ok()?.directory.as_ref()?;
        directory.children.get(name).copied()
    }

    pub(in crate::view::filesystem) fn children(&self, parent: Ino) -> Vec<(Name, Ino)> {
        let directory = self
            .get(parent)
            .ok()
            .and_then(|node| node.directory.as_ref());
        let children = directory
            .into_iter()
            .flat_map(|directory| &directory.children);
        children
            .map(|(name, &ino)| (Arc::clone(name), ino))
            .collect()
    }

    /// `top` and every known node below it, each directory before what is in it.
    pub(in crate::view::filesystem) fn subtree(&self, top: Ino) -> Vec<Ino> {
        let mut nodes = vec![top];
        let mut next = 0;
        while let Some(&ino) = nodes.get(next) {
            nodes.extend(self.children(ino).into_iter().map(|(_, ino)| ino));
            next += 1;
        }
        nodes
    }

    /// The known node at a path that starts at the top of the view.
    pub(in crate::view::filesystem) fn at(&self, path: &Path) -> Option<Ino> {
        path.iter()
            .try_fold(TOP, |parent, name| self.child(parent, name))
    }

    pub(in crate::view::filesystem) fn is_directory(&self, ino: Ino) -> bool {
        self.get(ino).is_ok_and(|node| node.directory.is_some())
    }

    pub(in crate::view::filesystem) fn is_watched(&self, ino: Ino) -> bool {
        let directory = self.get(ino).ok().and_then(|node| node.directory.as_ref());
        directory.is_some_and(|directory| directory.watch.is_some())
    }

    /// The node and the directories above it, each with its name if it has one.
    pub(in crate::view::filesystem) fn ancestors(
        &self,
        ino: Ino,
    ) -> impl Iterator<Item = (Ino, Option<&Link>)> {
        let step = |ino: Ino| (ino, self.get(ino).ok().and_then(|node| node.links.last()));
        std::iter::successors(Some(step(ino)), move |(_, link)| {
            Some(step((*link)?.parent))
        })
    }

    /// The path from the top of the view, without its first `skip` names. `None` once the node,
    /// or a directory above it, has lost its name.
    fn path_after(&self, ino: Ino, skip: usize) -> Option<PathBuf> {
        let named = self.ancestors(ino).take_while(|&(ino, _)| ino != TOP);
        let names: Option<Vec<&OsStr>> = named.map(|(_, link)| Some(&*link?.name)).collect();
        Some(names?.into_iter().rev().skip(skip).collect())
    }

    pub(in crate::view::filesystem) fn view_path(&self, ino: Ino) -> Option<PathBuf> {
        self.path_after(ino, 0)
    }

    /// The path in the repository, for a node under `root/`.
    pub(in crate::view::filesystem) fn repo_path(&self, ino: Ino) -> Option<PathBuf> {
        if self.placement.in_place {
            return None;
        }
        Some(self.view_path(ino)?.strip_prefix(ROOT).ok()?.to_owned())
    }

    /// The path in its cell, or among the generated files.
    pub(in crate::view::filesystem) fn tree_path(&self, ino: Ino) -> Result<PathBuf> {
        let depth = self.get(ino)?.area.root(&self.placement).iter().count();
        self.path_after(ino, depth).ok_or(Errno::NOENT)
    }

    pub(in crate::view::filesystem) fn tree(&self, area: &Area) -> Option<&Arc<Tree>> {
        match area {
            Area::Cell(cell) => self.shown.cells.get(cell),
            Area::Generated => self.shown.generated.as_ref(),
            Area::Virtual | Area::Source => None,
        }
    }

    pub(in crate::view::filesystem) fn layer(&self, area: &Area) -> Option<&Arc<Layer>> {
        match area {
            Area::Cell(cell) => self.edits.get(cell),
            _ => None,
        }
    }

    /// The tree that holds an indexed or retired node, and its path there.
    pub(in crate::view::filesystem) fn entry(&self, ino: Ino) -> Result<(Arc<Tree>, PathBuf)> {
        let node = self.get(ino)?;
        match &node.body {
            Body::Retired(retired) => Ok((**retired).clone()),
            _ => {
                let tree = self.tree(&node.area).ok_or(Errno::NOENT)?;
                Ok((Arc::clone(tree), self.tree_path(ino)?))
            }
        }
    }

    /// Ties an indexed node to the tree that it is in now, before that tree or its name goes.
    pub(in crate::view::filesystem) fn retire(&mut self, ino: Ino) {
        if !self
            .get(ino)
            .is_ok_and(|node| matches!(node.body, Body::Indexed))
        {
            return;
        }
        if let (Ok(entry), Ok(node)) = (self.entry(ino), self.get_mut(ino)) {
            node.body = Body::Retired(Box::new(entry));
        }
        self.bury(ino);
    }
}
