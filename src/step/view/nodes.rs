//! The view's inodes. None is ever forgotten, since the view lasts for one command.

use std::ffi::{OsStr, OsString};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use rustc_hash::FxHashMap;
use rustix::fs::FileType;
use rustix::io::{Errno, Result};

use crate::cell::tree::Tree;
use crate::view::filesystem::{Attr, Ino};

/// Where a node's content comes from. Paths start at the repository's root, or at the cell's.
#[derive(Clone)]
pub(super) enum Origin {
    /// The mount point.
    Top,
    /// `external/`.
    External,
    /// `cells_dir`, at this path.
    CellsDir(PathBuf),
    Cell {
        tree: Arc<Tree>,
        /// Where the top of the cell is, seen from `root/`. For messages.
        shown: PathBuf,
        path: PathBuf,
    },
    Source {
        path: PathBuf,
        stat_hash: u64,
    },
    /// A directory that always exists: it is above some step's output, or above `cells_dir`.
    AboveOutput(PathBuf),
    /// Written by the step. It can move, so its path follows from its names.
    Staged,
}

pub(super) struct Node {
    pub(super) origin: Origin,
    /// As it was first seen.
    pub(super) attr: Attr,
    names: Vec<Name>,
}

type Name = (Ino, OsString);

pub(super) struct Nodes {
    /// Inode n is at n - 1.
    nodes: Vec<Node>,
    named: FxHashMap<Name, Ino>,
}

pub(super) fn synthetic_directory() -> Attr {
    Attr::synthetic(1, FileType::Directory, SystemTime::now())
}

impl Nodes {
    pub(super) fn new() -> Self {
        let top = Node {
            origin: Origin::Top,
            attr: synthetic_directory(),
            names: Vec::new(),
        };
        Self {
            nodes: vec![top],
            named: FxHashMap::default(),
        }
    }

    pub(super) fn get(&self, ino: Ino) -> Result<&Node> {
        self.nodes
            .get(ino.wrapping_sub(1) as usize)
            .ok_or(Errno::STALE)
    }

    pub(super) fn child(&self, parent: Ino, name: &OsStr) -> Option<Ino> {
        self.named.get(&(parent, name.to_owned())).copied()
    }

    /// Returns `attr` with the new node's number.
    pub(super) fn add(
        &mut self,
        parent: Ino,
        name: &OsStr,
        origin: Origin,
        mut attr: Attr,
    ) -> Attr {
        attr.ino = self.nodes.len() as Ino + 1;
        let names = Vec::new();
        self.nodes.push(Node {
            origin,
            attr,
            names,
        });
        self.link(attr.ino, parent, name);
        attr
    }

    /// Gives a node one more name, which no other then has.
    pub(super) fn link(&mut self, ino: Ino, parent: Ino, name: &OsStr) {
        self.unlink(parent, name);
        self.nodes[ino as usize - 1]
            .names
            .push((parent, name.to_owned()));
        self.named.insert((parent, name.to_owned()), ino);
    }

    pub(super) fn unlink(&mut self, parent: Ino, name: &OsStr) -> Option<Ino> {
        let name = (parent, name.to_owned());
        let ino = self.named.remove(&name)?;
        self.nodes[ino as usize - 1]
            .names
            .retain(|other| *other != name);
        Some(ino)
    }

    /// The path from the repository's root, which is also the one in the stage.
    pub(super) fn path(&self, ino: Ino) -> Result<PathBuf> {
        let mut node = self.get(ino)?;
        let mut below = Vec::new();
        let mut path = loop {
            match &node.origin {
                Origin::Top => break PathBuf::from(".."),
                Origin::External => break PathBuf::from("../external"),
                Origin::Cell { shown, path, .. } => break shown.join(path),
                Origin::Source { path, .. }
                | Origin::AboveOutput(path)
                | Origin::CellsDir(path) => break path.clone(),
                Origin::Staged => {
                    let (parent, name) = node.names.first().ok_or(Errno::NOENT)?;
                    below.push(name);
                    node = self.get(*parent)?;
                }
            }
        };
        path.extend(below.into_iter().rev());
        Ok(path)
    }
}
