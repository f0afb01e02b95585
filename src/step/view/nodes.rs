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
pub(super) enum Place {
    Top,
    External,
    Cell {
        tree: Arc<Tree>,
        shown: PathBuf,
        path: PathBuf,
    },
    Source {
        path: PathBuf,
        signature: u64,
    },
    /// A directory above some step's output.
    Above(PathBuf),
    /// Written by the step. It can move, so its path follows from its names.
    Staged,
}

pub(super) struct Node {
    pub(super) place: Place,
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

pub(super) fn made_up_directory() -> Attr {
    Attr::made_up(1, FileType::Directory, SystemTime::now())
}

impl Nodes {
    pub(super) fn new() -> Self {
        let top = Node {
            place: Place::Top,
            attr: made_up_directory(),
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

    /// Gives `attr` with the new node's number.
    pub(super) fn add(&mut self, parent: Ino, name: &OsStr, place: Place, mut attr: Attr) -> Attr {
        attr.ino = self.nodes.len() as Ino + 1;
        let names = Vec::new();
        self.nodes.push(Node { place, attr, names });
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
        let (mut node, mut below) = (self.get(ino)?, Vec::new());
        let mut path = loop {
            match &node.place {
                Place::Top => break PathBuf::from(".."),
                Place::External => break PathBuf::from("../external"),
                Place::Cell { shown, path, .. } => break shown.join(path),
                Place::Source { path, .. } | Place::Above(path) => break path.clone(),
                Place::Staged => {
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
