//! What the kernel and the watchers must be told after names have been replaced.

use super::replacement::Replacement;
use crate::cell::tree::Kind;
use crate::view::filesystem::attr::Ino;
use crate::view::filesystem::events::{Location, SyntheticEvent};
use crate::view::filesystem::kernel::NameDrop;
use crate::view::filesystem::table::{InodeTable, Link, Node, TOP};

/// Collected while the table is locked, and sent once it is not.
#[derive(Default)]
pub(super) struct Invalidations {
    /// What is in a directory comes before the directory.
    pub(super) names: Vec<(Link, NameDrop)>,
    pub(super) events: Vec<SyntheticEvent>,
}

impl Invalidations {
    /// Takes their names from the replaced nodes that `leaves` picks, and from those at the top.
    /// Directories must come before what is in them.
    pub(super) fn apply(
        table: &mut InodeTable,
        replacements: &[Replacement],
        leaves: impl Fn(&Node) -> bool,
    ) -> Self {
        let is_directory = |kind: Kind| kind == Kind::Directory;
        let file_type = |kind: Kind| (is_directory(kind), kind == Kind::Symlink);
        let create = |location: Location, kind: Kind| SyntheticEvent::Create {
            location,
            is_directory: is_directory(kind),
        };
        let mut names = Vec::new();
        let mut leaving = Vec::new();
        let mut deletions = Vec::new();
        let mut additions = Vec::new();
        let mut inside_new_directories = Vec::new();
        for &Replacement { ref path, old, new } in replacements {
            let Some(location) = Location::at(table, path) else {
                continue;
            };
            let Some(link) = location.link() else {
                if let (None, Some(kind)) = (old, new) {
                    inside_new_directories.push(create(location, kind));
                }
                continue;
            };
            let is_leaving = |&ino: &Ino| {
                old.is_some() && (link.parent == TOP || table.get(ino).is_ok_and(&leaves))
            };
            let node = table.child(link.parent, &link.name).filter(is_leaving);
            if old.is_some() && old.map(file_type) == new.map(file_type) {
                if !old.is_some_and(is_directory) {
                    additions.push(SyntheticEvent::Modify(location));
                }
            } else {
                if let Some(old) = old {
                    deletions.push(SyntheticEvent::Delete {
                        location: location.clone(),
                        is_directory: is_directory(old),
                        node: node.filter(|&ino| table.is_directory(ino)),
                    });
                }
                if let Some(new) = new {
                    additions.push(create(location, new));
                }
            }
            let how = match node {
                Some(ino) if !table.is_directory(ino) => NameDrop::Delete(ino),
                Some(_) => NameDrop::Invalidate,
                None => NameDrop::Expire,
            };
            if let Some(ino) = node {
                leaving.push((ino, link.clone()));
            }
            names.push((link, how));
        }

        // A node's path is found through its directories, so they go last.
        for (ino, link) in leaving.into_iter().rev() {
            table.pin_to_old_index(ino);
            table.mark_deleted(ino);
            table.unlink(&link);
        }
        names.reverse();
        let mut events: Vec<_> = deletions.into_iter().rev().chain(additions).collect();
        if !inside_new_directories.is_empty() {
            events.push(SyntheticEvent::Pause);
            events.append(&mut inside_new_directories);
        }
        Self { names, events }
    }
}
