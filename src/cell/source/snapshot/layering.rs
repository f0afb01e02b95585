//! Lays out a store entry that holds only the changed directories of a tree, and borrows the rest.

use std::collections::BTreeSet;
use std::path::Path;

use super::directory::{Child, Directory};
use crate::cell::store::{Borrowed, Identity, Manifest, Node};
use crate::error::Result;

/// Each borrowed directory on a path is a symbolic link, and the kernel follows only 40.
const MAX_BORROWED_DEPTH: usize = 16;
/// An entry keeps alive all that it borrows from, with their outdated files.
const MAX_LENDERS: usize = 64;

/// What an entry's own directory holds, and where its other directories are.
#[derive(Default)]
pub(crate) struct Layering {
    pub(crate) manifest: Manifest,
    pub(crate) borrowed: Borrowed,
}

/// An entry that is in the store, and the tree that it stands for.
pub(super) struct Earlier<'a> {
    pub(super) identity: &'a Identity,
    pub(super) tree: &'a Directory,
    pub(super) borrowed: &'a Borrowed,
}

impl Layering {
    /// The layout of `tree`, with as much as possible borrowed by way of `earlier`.
    pub(super) fn of(tree: &Directory, earlier: Option<&Earlier<'_>>) -> Result<Self> {
        if let Some(earlier) = earlier {
            let mut layout = Self::default();
            layout.add(Path::new(""), tree, Some(earlier.tree), earlier)?;
            if layout.borrowed.lenders().collect::<BTreeSet<_>>().len() <= MAX_LENDERS {
                return Ok(layout);
            }
        }
        Ok(Self {
            manifest: tree.to_manifest()?,
            borrowed: Borrowed::default(),
        })
    }

    fn add(
        &mut self,
        prefix: &Path,
        new: &Directory,
        old: Option<&Directory>,
        earlier: &Earlier<'_>,
    ) -> Result<()> {
        for (name, child) in &new.children {
            let path = prefix.join(name);
            let Child::Directory(new) = child else {
                self.manifest.insert(path, child.to_node())?;
                continue;
            };
            let old = old.and_then(|old| old.subdirectory(name)).map(|old| &**old);
            // From a borrowed directory, a link that leads out of it would end in the older tree.
            let can_borrow = old.is_some_and(|old| old.digest == new.digest)
                && new.link_reach.is_none_or(|reach| reach == 0)
                && path.iter().count() <= MAX_BORROWED_DEPTH;
            match path.to_str() {
                Some(text) if can_borrow => {
                    let target = self.borrowed.add(text, earlier.identity, earlier.borrowed);
                    self.manifest.insert(path, Node::Link(target))?;
                }
                _ => {
                    self.manifest.insert(path.clone(), Node::Directory)?;
                    self.add(&path, new, old, earlier)?;
                }
            }
        }
        Ok(())
    }
}
