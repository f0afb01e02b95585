//! The small files of each directory that the kernel knows and has not read.

use std::sync::Arc;

use super::{Body, Name, Node, Table};
use crate::cell::tree::Tree;
use crate::view::filesystem::Ino;

impl Table {
    /// Notes a file that has just got its node and its name.
    pub(in crate::view::filesystem) fn mark_unread(&mut self, ino: Ino, parent: Ino) {
        let Some(node) = self.nodes.get_mut(&ino).filter(|node| node.lookups == 1) else {
            return;
        };
        node.unread = true;
        if let Some(directory) = self
            .nodes
            .get_mut(&parent)
            .and_then(|node| node.directory.as_mut())
        {
            // Files that have since been forgotten must not pile up.
            if directory.unread.len() > 2 * directory.children.len() {
                directory.unread.clear();
            }
            directory.unread.push_back(ino);
        }
    }

    /// Gives the file's directory, if this is its first read.
    pub(in crate::view::filesystem) fn mark_read(&mut self, ino: Ino) -> Option<Ino> {
        let node = self.nodes.get_mut(&ino)?;
        std::mem::take(&mut node.unread).then_some(node.links.last()?.parent)
    }

    /// Takes the next one, in the order in which they were listed.
    pub(in crate::view::filesystem) fn next_unread(&mut self, parent: Ino) -> Option<(Ino, Name)> {
        loop {
            let unread = &mut self.nodes.get_mut(&parent)?.directory.as_mut()?.unread;
            let Some(ino) = unread.pop_front() else {
                unread.shrink_to_fit();
                return None;
            };
            if self.mark_read(ino) == Some(parent) {
                return Some((ino, Arc::clone(&self.nodes.get(&ino)?.links.last()?.name)));
            }
        }
    }

    /// Whether the node stands for its entry in `tree`, and cannot be written.
    pub(in crate::view::filesystem) fn is_unedited_entry_of(
        &self,
        node: &Node,
        tree: &Arc<Tree>,
    ) -> bool {
        matches!(node.body, Body::Indexed)
            && self.layer(&node.area).is_none()
            && self
                .tree(&node.area)
                .is_some_and(|shown| Arc::ptr_eq(shown, tree))
    }
}
