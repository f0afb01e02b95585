//! One inode.

use std::collections::VecDeque;
use std::ffi::OsStr;
use std::path::PathBuf;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use crate::cell::tree::Tree;
use crate::config::CellName;
use crate::view::Placement;
use crate::view::filesystem::Ino;

pub(in crate::view::filesystem) type Name = Arc<OsStr>;

pub(in crate::view::filesystem) struct Node {
    /// Tells this file from any other that might want its number.
    pub(in crate::view::filesystem) identity: u64,
    /// How often the kernel has been given this node, less how often it has forgotten it.
    pub(super) lookups: u64,
    /// The names that it is known by. Only a hard-linked file has more than one.
    pub(in crate::view::filesystem) links: Vec<Link>,
    pub(in crate::view::filesystem) area: Arc<Area>,
    pub(in crate::view::filesystem) body: Body,
    pub(in crate::view::filesystem) directory: Option<Box<Directory>>,
    /// The file is gone, so a lookup must not come to this node again.
    pub(in crate::view::filesystem) dead: bool,
    /// It is a small file, and none of it has gone to the kernel yet.
    pub(super) unread: bool,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub(in crate::view::filesystem) struct Link {
    pub(in crate::view::filesystem) parent: Ino,
    pub(in crate::view::filesystem) name: Name,
}

impl Link {
    pub(in crate::view::filesystem) fn new(parent: Ino, name: &OsStr) -> Self {
        let name = name.into();
        Self { parent, name }
    }
}

#[derive(Default)]
pub(in crate::view::filesystem) struct Directory {
    pub(in crate::view::filesystem) children: FxHashMap<Name, Ino>,
    /// Its inotify watch. Without one, the kernel may keep nothing about what is in it.
    pub(in crate::view::filesystem) watch: Option<i32>,
    pub(super) unread: VecDeque<Ino>,
}

pub(in crate::view::filesystem) enum Body {
    /// The top of the view, or `external/`.
    Virtual,
    /// A file on disk, with the [`version`](crate::view::filesystem::Stat::version) that the kernel knows.
    Real { version: u64 },
    /// Whatever the area's current tree has at this path.
    Indexed,
    /// An entry that has left the view. It keeps its tree, and so its bytes, until it is closed.
    Retired(Box<(Arc<Tree>, PathBuf)>),
}

/// Which part of the view a node is in.
#[derive(Debug, PartialEq, Eq)]
pub(in crate::view::filesystem) enum Area {
    Virtual,
    /// `root/` and the outputs.
    Source,
    Generated,
    /// A real node here is in the cell's edit layer.
    Cell(CellName),
}

impl Area {
    /// Where the root of this area's tree stands in the view.
    pub(in crate::view::filesystem) fn root(&self, placement: &Placement) -> PathBuf {
        match self {
            Self::Cell(cell) => placement.cell_from_top(cell),
            _ => PathBuf::new(),
        }
    }
}
