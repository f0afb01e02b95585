//! The inodes that the kernel knows, and the composition that they refer to.
//!
//! A node lives until the kernel has forgotten it and it has no children. The composition is under
//! the same lock, so that a switch and the pinning of what it replaces are one step.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use rustix::fs::FileType;
use rustix::io::{Errno, Result};

use super::handle::Handle;
use super::handles::Handles;
use super::key::{EXTERNAL, Key, TOP};
use super::node::{Area, Body, Directory, Link, Name, Node, Pages};
use super::shown::{EXTERNAL_NAME, ROOT_NAME, Shown};
use super::watches::Watches;
use crate::cell::tree::Tree;
use crate::view::filesystem::attr::Ino;
use crate::view::filesystem::stat::Stat;

/// A table smaller than this is not worth shrinking.
const SMALL: usize = 1024;

pub(crate) struct InodeTable {
    nodes: FxHashMap<Ino, Node>,
    /// The living nodes whose first choice of number was taken, by identity.
    displaced: FxHashMap<u64, Ino>,
    /// The nodes that lost a name to a direct change, where a lookup saw that before its
    /// inotify event was read. The event must still reach the watchers of the old node.
    pub(crate) former_owners: FxHashMap<Link, Ino>,
    pub(crate) handles: Handles,
    pub(crate) watches: Watches,
    pub(crate) shown: Shown,
}

/// The table, as the parts of a view share it.
#[derive(Clone)]
pub(crate) struct SharedTable(Arc<Mutex<InodeTable>>);

impl SharedTable {
    pub(crate) fn new(shown: Shown, watches: Watches) -> Self {
        let mut table = InodeTable {
            nodes: FxHashMap::default(),
            displaced: FxHashMap::default(),
            former_owners: FxHashMap::default(),
            handles: Handles::new(),
            watches,
            shown,
        };
        let area = Arc::new(Area::Virtual);
        table.remember(TOP.into(), &area, Body::Virtual, FileType::Directory);
        if !table.shown.placement.in_place {
            table.remember(EXTERNAL.into(), &area, Body::Virtual, FileType::Directory);
            table.link(EXTERNAL, Link::new(TOP, OsStr::new(EXTERNAL_NAME)));
        }
        Self(Arc::new(Mutex::new(table)))
    }

    pub(crate) fn lock(&self) -> parking_lot::MutexGuard<'_, InodeTable> {
        self.0.lock()
    }

    /// Takes back `count` lookups of a node.
    pub(crate) fn forget(&self, ino: Ino, count: u64) {
        let mut table = self.lock();
        let Ok(node) = table.get_mut(ino) else { return };
        node.lookups = node.lookups.saturating_sub(count);
        let handle = table.remove_if_unused(ino);
        let capacity = table.nodes.capacity();
        let is_sparse = capacity > SMALL && table.nodes.len() < capacity / 4;
        if is_sparse {
            table.nodes.shrink_to_fit();
        }
        // Closing a deleted file frees its blocks, which takes too long to do under the lock.
        drop(table);
        drop(handle);
        if is_sparse {
            crate::sys::memory::return_free();
        }
    }
}

/// Nodes and their lookup counts.
impl InodeTable {
    pub(crate) fn get(&self, ino: Ino) -> Result<&Node> {
        self.nodes.get(&ino).ok_or(Errno::STALE)
    }

    fn get_mut(&mut self, ino: Ino) -> Result<&mut Node> {
        self.nodes.get_mut(&ino).ok_or(Errno::STALE)
    }

    pub(crate) fn find(&self, key: Key) -> Option<Ino> {
        let ino = *self.displaced.get(&key.identity).unwrap_or(&key.number);
        let node = self.nodes.get(&ino)?;
        (node.identity == key.identity && !node.deleted).then_some(ino)
    }

    /// Counts one more lookup of a file, which gets a node if it has none.
    pub(crate) fn remember(
        &mut self,
        key: Key,
        area: &Arc<Area>,
        body: Body,
        kind: FileType,
    ) -> Ino {
        let ino = self.find(key).unwrap_or_else(|| {
            let free = key.numbers().find(|ino| !self.nodes.contains_key(ino));
            let ino = free.unwrap_or(key.number);
            if ino != key.number {
                self.displaced.insert(key.identity, ino);
            }
            ino
        });
        let node = self.nodes.entry(ino).or_insert_with(|| Node {
            identity: key.identity,
            kind,
            lookups: 0,
            links: Vec::with_capacity(1),
            area: Arc::clone(area),
            body,
            directory: (kind == FileType::Directory).then(Box::default),
            deleted: false,
            unread: false,
        });
        node.lookups += 1;
        ino
    }

    /// Counts one more lookup of a node, and gives its kind.
    pub(crate) fn count_lookup(&mut self, ino: Ino) -> Result<FileType> {
        let node = self.get_mut(ino)?;
        node.lookups += 1;
        Ok(node.kind)
    }

    /// Keeps lookups from coming to this node again.
    pub(crate) fn mark_deleted(&mut self, ino: Ino) {
        let Some(node) = self.nodes.get_mut(&ino) else {
            return;
        };
        node.deleted = true;
        if self.displaced.get(&node.identity) == Some(&ino) {
            self.displaced.remove(&node.identity);
        }
    }

    /// Removes a node that nothing refers to, then its parents if that frees them.
    fn remove_if_unused(&mut self, ino: Ino) -> Option<Arc<Handle>> {
        let node = self.nodes.get(&ino)?;
        let has_children = self
            .directory(ino)
            .is_some_and(|directory| !directory.children.is_empty());
        if node.lookups > 0 || has_children || matches!(node.body, Body::Virtual) {
            return None;
        }
        self.mark_deleted(ino);
        let node = self.nodes.remove(&ino)?;
        if let Some(watch) = node.directory.and_then(|directory| directory.watch) {
            self.watches.remove(watch, ino);
        }
        for link in node.links {
            if let Some(Directory { children, .. }) = self.directory_mut(link.parent) {
                children.remove(&link.name);
                if children.len() < children.capacity() / 4 {
                    children.shrink_to_fit();
                }
            }
            self.remove_if_unused(link.parent);
        }
        self.handles.remove(ino)
    }

    fn directory(&self, ino: Ino) -> Option<&Directory> {
        self.nodes.get(&ino)?.directory.as_deref()
    }

    fn directory_mut(&mut self, ino: Ino) -> Option<&mut Directory> {
        self.nodes.get_mut(&ino)?.directory.as_deref_mut()
    }

    pub(crate) fn is_directory(&self, ino: Ino) -> bool {
        self.directory(ino).is_some()
    }
}

/// Names and paths.
impl InodeTable {
    /// Gives a node a name, taking it from whatever had it. A directory loses its former name.
    /// This refuses to put a directory inside itself, which only outdated knowledge can ask for.
    pub(crate) fn link(&mut self, ino: Ino, link: Link) -> bool {
        if self.child(link.parent, &link.name) == Some(ino) {
            return true;
        }
        let Ok(node) = self.get(ino) else {
            return false;
        };
        let former = node.links.first().filter(|_| node.is_directory()).cloned();
        if node.is_directory() && self.ancestors(link.parent).any(|(above, _)| above == ino) {
            return false;
        }
        let Some(parent) = self.directory_mut(link.parent) else {
            return false;
        };
        if let Some(replaced) = parent.children.insert(Arc::clone(&link.name), ino) {
            self.drop_link(replaced, &link);
        }
        if let Ok(node) = self.get_mut(ino) {
            node.links.push(link);
        }
        if let Some(former) = former {
            self.unlink(&former);
        }
        true
    }

    /// Takes a name from the node that has it.
    pub(crate) fn unlink(&mut self, link: &Link) {
        let parent = self.directory_mut(link.parent);
        if let Some(ino) = parent.and_then(|parent| parent.children.remove(&link.name)) {
            self.drop_link(ino, link);
            self.remove_if_unused(link.parent);
        }
    }

    fn drop_link(&mut self, ino: Ino, link: &Link) {
        let Ok(node) = self.get_mut(ino) else { return };
        node.links.retain(|known| known != link);
        if node.links.is_empty() {
            self.handles.keep(ino);
        }
    }

    /// Makes a name that did not lead to its file the last of them to be tried.
    pub(crate) fn demote_link(&mut self, ino: Ino, link: &Link) {
        if let Ok(node) = self.get_mut(ino) {
            node.links.sort_by_key(|known| known != link);
        }
    }

    pub(crate) fn is_nameless(&self, ino: Ino) -> bool {
        self.get(ino).is_ok_and(|node| node.links.is_empty())
    }

    pub(crate) fn child(&self, parent: Ino, name: &OsStr) -> Option<Ino> {
        self.directory(parent)?.children.get(name).copied()
    }

    pub(crate) fn children(&self, parent: Ino) -> Vec<(Name, Ino)> {
        let children = self
            .directory(parent)
            .into_iter()
            .flat_map(|directory| &directory.children);
        children
            .map(|(name, &ino)| (Arc::clone(name), ino))
            .collect()
    }

    pub(crate) fn child_count(&self, parent: Ino) -> usize {
        self.directory(parent)
            .map_or(0, |directory| directory.children.len())
    }

    /// `top` and every known node below it, each directory before what is in it.
    pub(crate) fn subtree(&self, top: Ino) -> Vec<Ino> {
        let mut nodes = vec![top];
        let mut next = 0;
        while let Some(&ino) = nodes.get(next) {
            if let Some(directory) = self.directory(ino) {
                nodes.extend(directory.children.values());
            }
            next += 1;
        }
        nodes
    }

    /// The known node at a path that starts at the top of the view.
    pub(crate) fn at(&self, path: &Path) -> Option<Ino> {
        path.iter()
            .try_fold(TOP, |parent, name| self.child(parent, name))
    }

    /// The node and the directories above it, each with its name if it has one.
    pub(crate) fn ancestors(&self, ino: Ino) -> impl Iterator<Item = (Ino, Option<&Link>)> {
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

    pub(crate) fn view_path(&self, ino: Ino) -> Option<PathBuf> {
        self.path_after(ino, 0)
    }

    /// The path in the repository, for a node under `root/`.
    pub(crate) fn repo_path(&self, ino: Ino) -> Option<PathBuf> {
        if self.shown.placement.in_place {
            return None;
        }
        Some(
            self.view_path(ino)?
                .strip_prefix(ROOT_NAME)
                .ok()?
                .to_owned(),
        )
    }

    /// Whether the node is known to be in one of the `outputs`.
    pub(crate) fn is_in_output(&self, ino: Ino) -> bool {
        let mut links = self.ancestors(ino).filter_map(|(_, link)| link);
        let top = links.find(|link| link.parent == TOP);
        top.is_some_and(|link| *link.name != *ROOT_NAME)
    }

    /// The path in its cell, or among the generated files.
    pub(crate) fn tree_path(&self, ino: Ino) -> Result<PathBuf> {
        let depth = self.shown.depth_of(&self.get(ino)?.area);
        self.path_after(ino, depth).ok_or(Errno::NOENT)
    }
}

/// Indexed nodes.
impl InodeTable {
    /// The tree that holds an indexed or pinned node, and its path there.
    pub(crate) fn entry(&self, ino: Ino) -> Result<(Arc<Tree>, PathBuf)> {
        let node = self.get(ino)?;
        if let Body::Pinned(pinned) = &node.body {
            return Ok((**pinned).clone());
        }
        let tree = self.shown.tree(&node.area).ok_or(Errno::NOENT)?;
        Ok((Arc::clone(tree), self.tree_path(ino)?))
    }

    /// Ties an indexed node to the tree that it is in now, before that tree or its name goes.
    pub(crate) fn pin_to_old_index(&mut self, ino: Ino) {
        if !self.get(ino).is_ok_and(Node::is_indexed) {
            return;
        }
        if let (Ok(entry), Ok(node)) = (self.entry(ino), self.get_mut(ino)) {
            node.body = Body::Pinned(Box::new(entry));
        }
        self.mark_deleted(ino);
    }

    /// Turns an indexed node into the file that was copied from it, keeping its number.
    pub(crate) fn move_to_disk(&mut self, ino: Ino, copy: &Stat) {
        self.mark_deleted(ino);
        let Some(node) = self.nodes.get_mut(&ino) else {
            return;
        };
        node.identity = node.area.identity(copy);
        node.body = Body::disk(copy);
        node.deleted = false;
        self.displaced.insert(node.identity, ino);
        self.note_cache_fill(ino);
    }

    /// Whether the node stands for its entry in `tree`, and cannot be written.
    pub(crate) fn is_unedited_entry_of(&self, ino: Ino, tree: &Arc<Tree>) -> bool {
        self.get(ino).is_ok_and(|node| {
            let shown = self.shown.tree(&node.area);
            node.is_indexed()
                && self.shown.layer(&node.area).is_none()
                && shown.is_some_and(|shown| Arc::ptr_eq(shown, tree))
        })
    }
}

/// Nodes on disk.
impl InodeTable {
    pub(crate) fn is_on_disk(&self, ino: Ino) -> bool {
        self.get(ino).is_ok_and(Node::is_on_disk)
    }

    pub(crate) fn version(&self, ino: Ino) -> Option<u64> {
        match self.get(ino).ok()?.body {
            Body::Disk { version, .. } => Some(version),
            _ => None,
        }
    }

    pub(crate) fn set_version(&mut self, ino: Ino, new: u64) {
        if let Ok(Body::Disk { version, .. }) = self.get_mut(ino).map(|node| &mut node.body) {
            *version = new;
        }
    }

    /// Whether `stat` shows the node's own file, with no change that is not accounted for. A
    /// directory's version also moves with what is in it, so it says nothing.
    pub(crate) fn is_current(&self, ino: Ino, stat: &Stat) -> bool {
        self.get(ino)
            .is_ok_and(|node| node.identity == stat.identity())
            && (stat.is_directory() || self.version(ino) == Some(stat.version()))
    }

    pub(crate) fn pages(&mut self, ino: Ino) -> Option<&mut Pages> {
        match &mut self.nodes.get_mut(&ino)?.body {
            Body::Disk { pages, .. } => Some(pages),
            _ => None,
        }
    }

    /// Notes a request that may put pages of the file into the kernel's cache.
    pub(crate) fn note_cache_fill(&mut self, ino: Ino) {
        if let Some(pages) = self.pages(ino) {
            pages.fills = pages.fills.wrapping_add(1);
        }
    }

    /// The files on disk that the kernel may have pages of.
    pub(crate) fn cached_files(&self) -> Vec<Ino> {
        let is_cached =
            |node: &Node| matches!(node.body, Body::Disk { pages, .. } if pages.fills != 0);
        let cached = self.nodes.iter().filter(|(_, node)| is_cached(node));
        cached.map(|(&ino, _)| ino).collect()
    }

    /// Offers a descriptor of the file with this identity to the cache of descriptors.
    pub(crate) fn hold(&mut self, ino: Ino, identity: u64, handle: &Arc<Handle>) {
        if let Some(node) = self.nodes.get(&ino)
            && node.identity == identity
        {
            self.handles.insert(ino, node.is_directory(), handle);
        }
    }

    pub(crate) fn is_watched(&self, ino: Ino) -> bool {
        self.directory(ino)
            .is_some_and(|directory| directory.watch.is_some())
    }

    /// Starts to watch a directory, if inotify has room.
    pub(crate) fn watch(&mut self, ino: Ino, handle: &Handle) {
        let watch = self.watches.add(&handle.path(), ino);
        if let Some(directory) = self.directory_mut(ino) {
            directory.watch = watch;
        }
    }
}

/// The small files of each directory that the kernel knows and has not read.
impl InodeTable {
    /// Notes a file that has just got its node and its name.
    pub(crate) fn mark_unread(&mut self, ino: Ino, parent: Ino) {
        let Some(node) = self.nodes.get_mut(&ino).filter(|node| node.lookups == 1) else {
            return;
        };
        node.unread = true;
        if let Some(directory) = self.directory_mut(parent) {
            // Files that have since been forgotten must not pile up.
            if directory.unread.len() > 2 * directory.children.len() {
                directory.unread.clear();
            }
            directory.unread.push_back(ino);
        }
    }

    /// Gives the file's directory, if this is its first read.
    pub(crate) fn mark_read(&mut self, ino: Ino) -> Option<Ino> {
        let node = self.nodes.get_mut(&ino)?;
        let parent = std::mem::take(&mut node.unread).then_some(node.links.last()?.parent)?;
        self.mark_directory_read(parent);
        Some(parent)
    }

    pub(crate) fn mark_directory_read(&mut self, ino: Ino) {
        if let Some(directory) = self.directory_mut(ino) {
            directory.was_read = true;
        }
    }

    /// The directories from `top` down that have a known entry, and whether a file in each was read.
    pub(crate) fn used_directories(&self, top: Ino) -> Vec<(Ino, bool)> {
        let is_used = |ino: Ino| {
            let directory = self.directory(ino)?;
            (!directory.children.is_empty()).then_some((ino, directory.was_read))
        };
        self.subtree(top).into_iter().filter_map(is_used).collect()
    }

    /// Takes the next unread file of a directory.
    pub(crate) fn next_unread(&mut self, parent: Ino) -> Option<(Ino, Name)> {
        loop {
            let unread = &mut self.directory_mut(parent)?.unread;
            let Some(ino) = unread.pop_front() else {
                unread.shrink_to_fit();
                return None;
            };
            if self.mark_read(ino) == Some(parent) {
                return Some((ino, Arc::clone(&self.nodes.get(&ino)?.links.last()?.name)));
            }
        }
    }
}
