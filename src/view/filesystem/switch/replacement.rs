//! The paths that a switch changes.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::cell::edit::Layer;
use crate::cell::tree::{self, Entry, Kind, Tree};
use crate::view::backend::{CheckoutFile, Composition};
use crate::view::filesystem::table::{Area, InodeTable, ROOT_NAME, Shown};

/// A path, from the top of the view, that is about to show something else.
pub(super) struct Replacement {
    pub(super) path: PathBuf,
    pub(super) old: Option<Kind>,
    pub(super) new: Option<Kind>,
}

impl Replacement {
    /// For a directory that comes or goes.
    fn of_directory(path: PathBuf, was_there: bool, is_there: bool) -> Option<Self> {
        (was_there != is_there).then(|| Self {
            path,
            old: was_there.then_some(Kind::Directory),
            new: is_there.then_some(Kind::Directory),
        })
    }
}

fn keys_of_both<'a, K: Ord, V>(
    old: &'a BTreeMap<K, V>,
    new: &'a BTreeMap<K, V>,
) -> BTreeSet<&'a K> {
    old.keys().chain(new.keys()).collect()
}

/// What differs in `next`, each directory before what is in it. The inside of a cell is compared
/// only if the kernel `knows` its root.
pub(super) fn between(
    shown: &Shown,
    next: &Composition,
    knows: impl Fn(&Path) -> bool,
) -> Vec<Replacement> {
    let now = &shown.composition;
    let mut replacements = Vec::new();
    for cell in keys_of_both(&now.cells, &next.cells) {
        let (old, new) = (now.cells.get(cell), next.cells.get(cell));
        let root = shown.placement.cell_from_top(cell);
        replacements.extend(Replacement::of_directory(
            root.clone(),
            old.is_some(),
            new.is_some(),
        ));
        if knows(&root) {
            replacements.extend(in_tree(&root, old, new, shown.edits.get(cell)));
        }
    }
    replacements.extend(in_tree(
        Path::new(""),
        now.generated.as_ref(),
        next.generated.as_ref(),
        None,
    ));
    for name in keys_of_both(&now.outputs, &next.outputs) {
        let [was_there, is_there] = [now, next].map(|side| side.outputs.contains_key(name));
        replacements.extend(Replacement::of_directory(name.into(), was_there, is_there));
    }
    if !shown.placement.in_place {
        for path in keys_of_both(&now.checkout_files, &next.checkout_files) {
            let [old, new] = [now, next].map(|side| {
                side.checkout_files
                    .get(path)
                    .filter(|file| matches!(file, CheckoutFile::Link(_)))
            });
            if old != new {
                replacements.push(Replacement {
                    path: Path::new(ROOT_NAME).join(path),
                    old: old.map(|_| Kind::Symlink),
                    new: new.map(|_| Kind::Symlink),
                });
            }
        }
    }
    replacements
}

fn in_tree(
    root: &Path,
    old: Option<&Arc<Tree>>,
    new: Option<&Arc<Tree>>,
    edits: Option<&Arc<Layer>>,
) -> Vec<Replacement> {
    if old.map(Arc::as_ptr) == new.map(Arc::as_ptr) {
        return Vec::new();
    }
    let changes = tree::diff(old.map(Arc::as_ref), new.map(Arc::as_ref)).into_iter();
    let replacement = |change: tree::Change<'_>| {
        let new = change.new.map(Entry::kind);
        let edited = edits.map(|edits| (edits.hides(&change.path), edits.kind_at(&change.path)));
        let old = match edited {
            // It has been showing as a directory, and now the tree has a say in what is in it.
            Some((false, Some(Kind::Directory))) if new == Some(Kind::Directory) => new,
            None | Some((false, None | Some(Kind::Directory))) => change.old.map(Entry::kind),
            Some(_) => return None,
        };
        let path = root.join(change.path);
        Some(Replacement { path, old, new })
    };
    changes.filter_map(replacement).collect()
}

/// Undoes every known name in a cell that leads to an edited file, even one that has left the disk.
pub(super) fn of_known_edits(table: &InodeTable, area: &Area) -> Vec<Replacement> {
    let root = table.shown.root_of(area);
    let mut edited = BTreeMap::new();
    for ino in table
        .at(&root)
        .into_iter()
        .flat_map(|top| table.subtree(top))
    {
        let Some(node) = table.get(ino).ok().filter(|node| node.is_on_disk()) else {
            continue;
        };
        let kind = if node.is_directory() {
            Kind::Directory
        } else {
            Kind::File
        };
        for link in &node.links {
            if let Ok(directory) = table.tree_path(link.parent) {
                edited.insert(directory.join(&*link.name), kind);
            }
        }
    }
    let tree = table.shown.tree(area);
    let replacement = |(path, kind): (PathBuf, Kind)| Replacement {
        old: Some(kind),
        new: tree.and_then(|tree| Some(tree.find(&path)?.kind())),
        path: root.join(path),
    };
    edited.into_iter().map(replacement).collect()
}

/// Replaces every known name in a cell with itself, for when it cannot be told which have changed.
pub(super) fn of_all_known(table: &InodeTable, area: &Area) -> Vec<Replacement> {
    let root = table.at(&table.shown.root_of(area));
    let below = root.into_iter().flat_map(|top| table.subtree(top)).skip(1);
    let replacement = |ino| {
        let kind = if table.is_directory(ino) {
            Kind::Directory
        } else {
            Kind::File
        };
        Some(Replacement {
            path: table.view_path(ino)?,
            old: Some(kind),
            new: Some(kind),
        })
    };
    below.filter_map(replacement).collect()
}
