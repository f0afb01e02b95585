//! The inodes that the kernel knows, and the composition that they refer to.
//!
//! A node lives until the kernel has forgotten it and it has no children. The composition is
//! under the same lock, so that a switch and the retiring of what it replaces are one step.

mod handles;
mod node;
mod number;
mod paths;
mod unread;

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::sync::Arc;

use rustc_hash::FxHashMap;
use rustix::io::{Errno, Result};

pub(super) use node::{Area, Body, Link, Name, Node};
pub(super) use number::{EXTERNAL, Key, TOP};

use super::beside::Watches;
use super::handle::Handle;
use super::{Ino, Stat, View};
use crate::cell::edit::Layer;
use crate::config::CellName;
use crate::config::Patterns;
use crate::view::Placement;
use crate::view::backend::Composition;
use handles::Handles;

/// A table smaller than this is not worth shrinking.
const SMALL: usize = 1024;

pub(super) struct Table {
    nodes: FxHashMap<Ino, Node>,
    /// The living nodes whose first choice of number was taken, by identity.
    displaced: FxHashMap<u64, Ino>,
    pub(super) placement: Placement,
    pub(super) handles: Handles,
    pub(super) watches: Watches,
    pub(super) shown: Composition,
    /// What `shown` hides, in a form that is cheap to take along.
    pub(super) exclude: Arc<Patterns>,
    pub(super) edits: BTreeMap<CellName, Arc<Layer>>,
}

/// A file that a lookup has come to.
pub(super) struct Arrival<'a> {
    pub(super) key: Key,
    pub(super) area: &'a Arc<Area>,
    pub(super) body: Body,
    pub(super) is_directory: bool,
}

impl Table {
    pub(super) fn new(
        placement: Placement,
        shown: Composition,
        edits: BTreeMap<CellName, Arc<Layer>>,
        watches: Watches,
    ) -> Self {
        let mut table = Self {
            nodes: FxHashMap::default(),
            displaced: FxHashMap::default(),
            placement,
            handles: Handles::new(),
            watches,
            exclude: Arc::new(shown.exclude.clone()),
            shown,
            edits,
        };
        for number in [TOP, EXTERNAL] {
            table.remember(Arrival {
                key: Key {
                    identity: number,
                    number,
                },
                area: &Arc::new(Area::Virtual),
                body: Body::Virtual,
                is_directory: true,
            });
        }
        if !table.placement.in_place {
            table.link(EXTERNAL, Link::new(TOP, OsStr::new(super::EXTERNAL)));
        }
        table
    }

    pub(super) fn get(&self, ino: Ino) -> Result<&Node> {
        self.nodes.get(&ino).ok_or(Errno::STALE)
    }

    pub(super) fn get_mut(&mut self, ino: Ino) -> Result<&mut Node> {
        self.nodes.get_mut(&ino).ok_or(Errno::STALE)
    }

    pub(super) fn find(&self, key: Key) -> Option<Ino> {
        let ino = *self.displaced.get(&key.identity).unwrap_or(&key.number);
        let node = self.nodes.get(&ino)?;
        (node.identity == key.identity && !node.dead).then_some(ino)
    }

    /// Counts one more lookup of a file, which gets a node if it has none.
    pub(super) fn remember(&mut self, arrival: Arrival<'_>) -> Ino {
        let Arrival {
            key,
            area,
            body,
            is_directory,
        } = arrival;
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
            lookups: 0,
            links: Vec::with_capacity(1),
            area: Arc::clone(area),
            body,
            directory: is_directory.then(Box::default),
            dead: false,
            unread: false,
        });
        node.lookups += 1;
        ino
    }

    pub(super) fn count_lookup(&mut self, ino: Ino) -> Result<()> {
        self.get_mut(ino).map(|node| node.lookups += 1)
    }

    /// Gives a node a name, taking it from whatever had it. A directory loses its former name.
    /// This refuses to put a directory inside itself, which only outdated knowledge can ask for.
    pub(super) fn link(&mut self, ino: Ino, link: Link) -> bool {
        if self.child(link.parent, &link.name) == Some(ino) {
            return true;
        }
        let Ok(node) = self.get(ino) else {
            return false;
        };
        let former = node.directory.as_ref().and(node.links.first().cloned());
        if node.directory.is_some() && self.ancestors(link.parent).any(|(above, _)| above == ino) {
            return false;
        }
        let Some(children) = self.children_mut(link.parent) else {
            return false;
        };
        if let Some(ousted) = children.insert(Arc::clone(&link.name), ino) {
            self.drop_link(ousted, &link);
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
    pub(super) fn unlink(&mut self, link: &Link) -> Option<Ino> {
        let ino = self.children_mut(link.parent)?.remove(&link.name)?;
        self.drop_link(ino, link);
        self.collect(link.parent);
        Some(ino)
    }

    fn drop_link(&mut self, ino: Ino, link: &Link) {
        let Ok(node) = self.get_mut(ino) else { return };
        node.links.retain(|known| known != link);
        if node.links.is_empty() {
            self.handles.keep(ino);
        }
    }

    /// Makes a name that did not lead to its file the last of them to be tried.
    pub(super) fn doubt(&mut self, ino: Ino, link: &Link) {
        if let Ok(node) = self.get_mut(ino) {
            node.links.sort_by_key(|known| known != link);
        }
    }

    /// Keeps lookups from coming to this node again.
    pub(super) fn bury(&mut self, ino: Ino) {
        let Some(node) = self.nodes.get_mut(&ino) else {
            return;
        };
        node.dead = true;
        if self.displaced.get(&node.identity) == Some(&ino) {
            self.displaced.remove(&node.identity);
        }
    }

    /// Turns an indexed node into the real file that was copied from it, keeping its number.
    pub(super) fn make_real(&mut self, ino: Ino, identity: u64, version: u64) {
        self.bury(ino);
        let Some(node) = self.nodes.get_mut(&ino) else {
            return;
        };
        (node.identity, node.body, node.dead) = (identity, Body::Real { version }, false);
        self.displaced.insert(identity, ino);
    }

    pub(super) fn version(&self, ino: Ino) -> Option<u64> {
        match self.get(ino).ok()?.body {
            Body::Real { version } => Some(version),
            _ => None,
        }
    }

    /// Whether `stat` shows the node's own file, as the kernel knows it. A directory's version
    /// also moves with what is in it, so it says nothing.
    pub(super) fn is_current(&self, ino: Ino, stat: &Stat) -> bool {
        self.get(ino)
            .is_ok_and(|node| node.identity == stat.identity())
            && (stat.is_directory() || self.version(ino) == Some(stat.version()))
    }

    pub(super) fn set_version(&mut self, ino: Ino, new: u64) {
        if let Ok(Node {
            body: Body::Real { version },
            ..
        }) = self.get_mut(ino)
        {
            *version = new;
        }
    }

    /// Offers a descriptor of the file with this identity to the cache.
    pub(super) fn hold(&mut self, ino: Ino, identity: u64, handle: &Arc<Handle>) {
        if let Some(node) = self
            .nodes
            .get(&ino)
            .filter(|node| node.identity == identity)
        {
            self.handles.insert(ino, node.directory.is_some(), handle);
        }
    }

    fn children_mut(&mut self, ino: Ino) -> Option<&mut FxHashMap<Name, Ino>> {
        Some(&mut self.nodes.get_mut(&ino)?.directory.as_mut()?.children)
    }

    /// Removes a node that nothing refers to, then its parents if that frees them.
    fn collect(&mut self, ino: Ino) -> Option<Arc<Handle>> {
        let node = self.nodes.get(&ino)?;
        let has_children = node
            .directory
            .as_ref()
            .is_some_and(|d| !d.children.is_empty());
        if node.lookups > 0 || has_children || matches!(node.body, Body::Virtual) {
            return None;
        }
        self.bury(ino);
        let node = self.nodes.remove(&ino)?;
        if let Some(watch) = node.directory.and_then(|directory| directory.watch) {
            self.watches.remove(watch, ino);
        }
        for link in node.links {
            if let Some(children) = self.children_mut(link.parent) {
                children.remove(&link.name);
                if children.len() < children.capacity() / 4 {
                    children.shrink_to_fit();
                }
            }
            self.collect(link.parent);
        }
        self.handles.remove(ino)
    }
}

impl View {
    pub(crate) fn forget(&self, ino: Ino, count: u64) {
        let mut table = self.table.lock();
        let Ok(node) = table.get_mut(ino) else { return };
        node.lookups = node.lookups.saturating_sub(count);
        let handle = table.collect(ino);
        let sparse =
            table.nodes.capacity() > SMALL && table.nodes.len() < table.nodes.capacity() / 4;
        if sparse {
            table.nodes.shrink_to_fit();
        }
        // Closing a deleted file frees its blocks, which takes too long to do under the lock.
        drop(table);
        drop(handle);
        if sparse {
            crate::sys::memory::return_free();
        }
    }
}
