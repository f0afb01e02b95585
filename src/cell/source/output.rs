//! Copies a Nix output into the store, so that it can be patched or cut down.

use std::path::{Path, PathBuf};

use super::reader::Reader;
use crate::cell::store::{Manifest, Node, Totals};
use crate::cell::tree::{Entry, Kind, Links, StoreDir, Tree};
use crate::config::{Cell, Symlinks};
use crate::error::{Error, Result};

/// The output as the view would show it, so that a patch finds each file where its author saw it.
pub(super) fn read(
    output: &Path,
    store: &StoreDir,
    cell: &Cell,
    scratch: &Path,
    reader: &mut Reader<'_>,
) -> Result<Manifest> {
    let links = match cell.symlinks {
        None | Some(Symlinks::Resolve) => Links::IntoStore(store),
        Some(Symlinks::Check | Symlinks::Drop | Symlinks::Keep) => Links::Keep,
    };
    let (root, index) = (store.on_disk(output), scratch.join("index"));
    let tree = Tree::build_until(&root, links, None, &index, reader.job.cancel)?;
    measure(tree.root(), &mut Totals::default())?;
    // A link that was made relative could dangle in a part of the output, so there it is a copy.
    let is_part = cell.subdir.is_some() || cell.root_marker.is_some();
    let mut manifest = Manifest::default();
    let mut waiting = vec![(PathBuf::new(), tree.root())];
    while let Some((directory, entry)) = waiting.pop() {
        for child in entry.children() {
            let path = directory.join(child.name());
            let node = match child
                .link_target()
                .filter(|_| !is_part || child.origin().is_none())
            {
                Some(target) => Node::Link(target.to_owned()),
                None if child.kind() == Kind::Directory => {
                    waiting.push((path.clone(), child));
                    Node::Directory
                }
                None => {
                    let blob = tree.real_path(&path).map(|real| reader.read(&real));
                    let gone =
                        || Error::failure(format!("{} is gone from the Nix store", path.display()));
                    Node::File(blob.transpose()?.flatten().ok_or_else(gone)?)
                }
            };
            manifest.insert(path, node)?;
        }
    }
    Ok(manifest)
}

fn measure(directory: Entry<'_>, totals: &mut Totals) -> Result<()> {
    for child in directory.children() {
        totals.count(child.size())?;
        measure(child, totals)?;
    }
    Ok(())
}
