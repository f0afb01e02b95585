//! Finds the directories of the cells that Buck2's watcher cannot follow.
//!
//! The watcher follows symbolic links, and inotify has one watch for a directory however many
//! names it has. With `lib64 -> lib`, Buck2 files the events under one of the two names, and may
//! keep the old content under the other.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use crate::cell::tree::{Entry, Kind};
use crate::sys::lexical;
use crate::view::layout::Project;

/// A digest of every directory in a cell that a link in a cell leads to.
pub(super) fn digest(project: &Project<'_>) -> blake3::Hash {
    let cells = Path::new("/").join(project.placement.cells());
    let mut targets = BTreeSet::new();
    for (name, tree) in &project.cells {
        if let Some(tree) = tree {
            add_link_targets(tree.root(), &cells.join(name.as_str()), &mut targets);
        }
    }
    let mut hasher = blake3::Hasher::new();
    for target in &targets {
        let Ok(inside) = target.strip_prefix(&cells) else {
            continue;
        };
        if let Some(directory) = directory_at(project, inside) {
            hasher.update(inside.as_os_str().as_encoded_bytes());
            hasher.update(&directory.digest());
        }
    }
    hasher.finalize()
}

fn add_link_targets(directory: Entry<'_>, path: &Path, targets: &mut BTreeSet<PathBuf>) {
    for entry in directory.children() {
        if entry.kind() == Kind::Directory {
            add_link_targets(entry, &path.join(entry.name()), targets);
        } else if let Some(target) = entry.link_target() {
            let target = lexical::normalise(&path.join(target));
            // The watcher does not follow a link to a directory that the link is in.
            if !path.starts_with(&target) {
                targets.insert(target);
            }
        }
    }
}

/// `path` starts with a cell's name. One that goes through another link finds nothing, and need
/// not: that link's own target covers it.
fn directory_at<'a>(project: &Project<'a>, path: &Path) -> Option<Entry<'a>> {
    let mut parts = path.components();
    let name = parts.next()?.as_os_str().to_str()?;
    let entry = (*project.cells.get(name)?)?.find(parts.as_path())?;
    (entry.kind() == Kind::Directory).then_some(entry)
}
