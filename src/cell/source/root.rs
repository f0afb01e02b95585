//! Finds the directory of a source that becomes the cell.

use std::path::{Path, PathBuf};

use crate::cell::store::{Manifest, Node};
use crate::config::{Cell, Source};
use crate::error::{Error, Result};

pub(super) fn find(tree: &Manifest, cell: &Cell) -> Result<PathBuf> {
    let wrapper = match cell.source {
        Source::Archive { .. } => sole_directory(tree),
        _ => None,
    };
    if let Some(subdir) = &cell.subdir {
        // An archive's top directory often has a version in its name, so it may be left out.
        let places = [Some(Path::new("")), wrapper].into_iter().flatten();
        let mut places = places.filter_map(|place| tree.follow(&place.join(subdir.as_path())).ok());
        return places
            .find(|place| tree.get(place) == Some(&Node::Directory))
            .ok_or_else(|| {
                let directories = top(tree).filter(|(_, node)| **node == Node::Directory);
                let names = list(directories.map(|(path, _)| path));
                Error::failure(format!(
                    "`subdir` is {subdir}, and the source has no such directory"
                ))
                .hint(format!("its top directories are: {names}"))
            });
    }
    match &cell.root_marker {
        Some(marker) => marked(tree, marker),
        None => Ok(wrapper.map(Path::to_owned).unwrap_or_default()),
    }
}

fn marked(tree: &Manifest, marker: &str) -> Result<PathBuf> {
    let name = Manifest::path_of(marker.as_bytes()).unwrap_or_default();
    let length = name.iter().count();
    let holders = tree
        .iter()
        .filter(|(path, _)| length > 0 && path.ends_with(&name) && !path.starts_with("__MACOSX"));
    let mut holders: Vec<_> = holders
        .filter_map(|(path, _)| path.ancestors().nth(length))
        .collect();
    let depth = |path: &&Path| path.iter().count();
    let shallowest = holders.iter().map(depth).min();
    holders.retain(|holder| Some(depth(holder)) == shallowest);
    match holders[..] {
        [holder] => Ok(holder.to_owned()),
        [] => Err(Error::failure(format!(
            "`root_marker` is {marker:?}, and no directory of the source holds one"
        ))
        .hint("name a file that is at the root, or use `subdir`")),
        _ => Err(Error::failure(format!(
            "`root_marker` is {marker:?}, which is equally deep in each of: {}",
            list(holders.into_iter())
        ))
        .hint("choose one with `subdir`")),
    }
}

fn top(tree: &Manifest) -> impl Iterator<Item = (&Path, &Node)> {
    tree.iter()
        .filter(|(path, _)| path.parent() == Some(Path::new("")))
}

/// The directory that holds all of the source, apart from what macOS puts beside it.
fn sole_directory(tree: &Manifest) -> Option<&Path> {
    let mut entries = top(tree).filter(|(path, _)| !is_from_macos(path));
    let (first, node) = entries.next()?;
    (*node == Node::Directory && entries.next().is_none()).then_some(first)
}

/// The Finder and macOS's `tar` keep extended attributes and window settings under these names.
fn is_from_macos(name: &Path) -> bool {
    let name = name.as_os_str().as_encoded_bytes();
    name == b"__MACOSX" || name == b".DS_Store" || name.starts_with(b"._")
}

fn list<'a>(paths: impl Iterator<Item = &'a Path>) -> String {
    let names: Vec<_> = paths.take(10).map(Path::to_string_lossy).collect();
    if names.is_empty() {
        "none".into()
    } else {
        names.join(", ")
    }
}
