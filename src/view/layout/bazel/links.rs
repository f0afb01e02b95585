//! The list of links from which `cells.bzl` makes a cell's repository.
//!
//! The list is a run of paths, each ended by a zero byte, so that any file name is safe in it: the
//! cell in the mount, the cell's edits, and then the name and the target of each link.

use std::path::{Component, Path, PathBuf};

use crate::cell::edit;
use crate::cell::tree::{Entry, Kind, Tree};
use crate::config::CellName;
use crate::sys::lexical;
use crate::view::layout::Project;

pub(super) fn list(project: &Project<'_>, name: &CellName, tree: Option<&Tree>) -> Vec<u8> {
    let mounted = project.placement.cell(name);
    let edits = project.repo.join(edit::DIRECTORY).join(name.as_str());
    let mut paths = vec![mounted.clone(), edits];
    if let Some(tree) = tree {
        add_links(tree, tree.root(), Path::new(""), &mounted, &mut paths);
    }
    let mut list = Vec::new();
    for path in paths {
        list.extend(path.as_os_str().as_encoded_bytes());
        list.push(0);
    }
    list
}

/// Adds a link for each entry of `directory`, or for the entries below one that cannot be linked
/// as a whole.
fn add_links(
    tree: &Tree,
    directory: Entry<'_>,
    above: &Path,
    mounted: &Path,
    paths: &mut Vec<PathBuf>,
) {
    for entry in directory.children() {
        let path = above.join(entry.name());
        if entry.kind() == Kind::Directory && !is_stored_as_shown(entry, 0) {
            add_links(tree, entry, &path, mounted, paths);
            continue;
        }
        let target = match entry.link_target() {
            // The stored link would lead to the stored neighbour, which may not be the one shown.
            Some(target) => {
                let target = lexical::normalise(&mounted.join(above).join(target));
                match target.strip_prefix(mounted) {
                    Ok(inside) => Path::new(".").join(inside),
                    Err(_) => target,
                }
            }
            None => tree.real_path(&path).unwrap_or_default(),
        };
        paths.extend([path, target]);
    }
}

/// Whether everything in `directory` is stored in it, and no link in it leads more than `depth`
/// levels above it.
fn is_stored_as_shown(directory: Entry<'_>, depth: usize) -> bool {
    directory.children().all(|entry| {
        if entry.origin().is_some() {
            return false;
        }
        match entry.link_target() {
            Some(target) => {
                let climbs = target.components().filter(|c| *c == Component::ParentDir);
                climbs.count() <= depth
            }
            None => is_stored_as_shown(entry, depth + 1),
        }
    })
}
