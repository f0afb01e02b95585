//! One inode.

use std::collections::VecDeque;
use std::ffi::OsStr;
use std::path::PathBuf;
use std::sync::Arc;

use rustc_hash::FxHashMap;
use rustix::fs::FileType;

use crate::cell::tree::Tree;
use crate::config::CellName;
use crate::sys::inotify::WatchId;
use crate::view::filesystem::attr::Ino;
use crate::view::filesystem::stat::Stat;

pub(crate) type Name = Arc<OsStr>;

pub(crate) struct Node {
    /// Tells this file from any other that might want its number.
    pub(crate) identity: u64,
    pub(crate) kind: FileType,
    /// How often the kernel has been given this node, less how often it has forgotten it.
    pub(super) lookups: u64,
    /// The names that it is known by. Only a hard-linked file has more than one.
    pub(crate) links: Vec<Link>,
    pub(crate) area: Arc<Area>,
    pub(crate) body: Body,
    pub(crate) directory: Option<Box<Directory>>,
    /// The file is gone, so a lookup must not come to this node again.
    pub(crate) deleted: bool,
    /// It is a small file, and none of it has gone to the kernel yet.
    pub(super) unread: bool,
}

impl Node {
    pub(crate) fn is_directory(&self) -> bool {
        self.kind == FileType::Directory
    }

    pub(crate) fn is_indexed(&self) -> bool {
        matches!(self.body, Body::Indexed)
    }

    pub(crate) fn is_on_disk(&self) -> bool {
        matches!(self.body, Body::Disk { .. })
    }
}

/// A name in a directory.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct Link {
    pub(crate) parent: Ino,
    pub(crate) name: Name,
}

impl Link {
    pub(crate) fn new(parent: Ino, name: &OsStr) -> Self {
        let name = name.into();
        Self { parent, name }
    }
}

#[derive(Default)]
pub(crate) struct Directory {
    pub(super) children: FxHashMap<Name, Ino>,
    /// Its inotify watch. Without one, the kernel may keep nothing about what is in it.
    pub(super) watch: Option<WatchId>,
    /// Its unread files, in the order in which they were listed.
    pub(super) unread: VecDeque<Ino>,
    /// A program has read a file in it.
    pub(super) was_read: bool,
}

pub(crate) enum Body {
    /// The top of the view, or `external/`.
    Virtual,
    /// A file on disk, with the last [`version`](Stat::version) that has been accounted for.
    Disk { version: u64, pages: Pages },
    /// Whatever the area's current tree has at this path.
    Indexed,
    /// An entry that has left the view. It keeps its old tree and path, and so its bytes.
    Pinned(Box<(Arc<Tree>, PathBuf)>),
    /// A generated symbolic link among the sources of a composed view, with its target.
    GeneratedLink(Box<std::path::Path>),
    /// The list of cells that was made for a lookup by Buck2. It has no name in the table.
    Buck2Config(Arc<str>),
}

impl Body {
    pub(crate) fn disk(stat: &Stat) -> Self {
        Self::Disk {
            version: stat.version(),
            pages: Pages {
                version: stat.stable_version(),
                ..Pages::default()
            },
        }
    }
}

/// What the kernel's page cache may hold of a file on disk.
#[derive(Default, Clone, Copy)]
pub(crate) struct Pages {
    /// The version that the pages are known to be no older than.
    pub(crate) version: Option<u64>,
    /// Counts the requests that may have put pages into the cache.
    pub(crate) fills: u32,
    /// The value of `fills` when the pages were last dropped.
    pub(crate) dropped_at: u32,
}

/// Which part of the view a node is in.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Area {
    Virtual,
    /// `root/` and the outputs.
    Source,
    Generated,
    /// A node on disk here is in the cell's edit layer.
    Cell(CellName),
}

impl Area {
    /// The identity of a file on disk. The same file is one node in `root/.turnkey/edits` and
    /// another in its cell.
    pub(crate) fn identity(&self, stat: &Stat) -> u64 {
        match self {
            Self::Cell(_) => !stat.identity(),
            _ => stat.identity(),
        }
    }
}
