//! Copies a Nix output into the store, so that it can be patched or cut down.

use std::path::{Path, PathBuf};

use super::files::Reader;
use crate::cell::store::{Manifest, Node};
use crate::cell::tree::{Kind, Links, StoreDir, Tree};
use crate::config::Symlinks;
use crate::error::{Error, Result};

/// The output as the view would show it, so that a patch finds each file where its author saw it.
pub(super) fn read(
    output: &Path,
    store: &StoreDir,
    symlinks: Option<Symlinks>,
    scratch: &Path,
    reader: &mut Reader<'_>,
) -> Result<Manifest> {
    let links = match symlinks {
        None | Some(Symlinks::Resolve) => Links::IntoStore(store),
        Some(Symlinks::Check | Symlinks::Drop | Symlinks::Keep) => Links::Keep,
    };
    let tree = Tree::build(&store.on_disk(output), links, None, &scratch.join("index"))?;
    let mut manifest = Manifest::default();
    let mut waiting = vec![(PathBuf::new(), tree.root())];
    while let Some((directory, entry)) = waiting.pop() {
        for child in entry.children() {
            let path = directory.join(child.name());
            let node = match child.link_target() {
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
