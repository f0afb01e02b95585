//! Changing what the view shows, all at once.
//!
//! The gate is shut on every cell that changes, so nobody looks while the table is pointed at the
//! new trees and the kernel is made to drop the changed names. Unchanged files keep their inodes,
//! and with them all that the kernel has cached.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use super::echo::{Echo, Place};
use super::table::{Area, Body, EXTERNAL, Link, TOP, Table};
use super::{Ino, NameDrop, View};
use crate::cell::edit::Layer;
use crate::cell::tree::{self, Entry, Kind, Tree};
use crate::config::CellName;
use crate::view::backend::Composition;

/// A path, from the top of the view, that is about to show something else.
struct Replacement {
    path: PathBuf,
    old: Option<Kind>,
    new: Option<Kind>,
}

/// What the kernel and the watchers are to be told once the table is unlocked.
#[derive(Default)]
struct News {
    names: Vec<(Link, NameDrop)>,
    echoes: Vec<Echo>,
}

impl View {
    pub(crate) fn switch(&self, next: &Composition) {
        let (shown, edits) = {
            let table = self.table.lock();
            (table.shown.clone(), table.edits.clone())
        };
        let placement = self.table.lock().placement.clone();
        let mut replacements = Vec::new();
        for cell in shown
            .cells
            .keys()
            .chain(next.cells.keys())
            .collect::<BTreeSet<_>>()
        {
            let (old, new) = (shown.cells.get(cell), next.cells.get(cell));
            let area = Area::Cell(cell.clone());
            if old.is_some() != new.is_some() {
                let (old, new) = (old.map(|_| Kind::Directory), new.map(|_| Kind::Directory));
                replacements.push(Replacement {
                    path: area.root(&placement),
                    old,
                    new,
                });
            }
            // Nobody can enter the cell now, so if the kernel does not know it there is no news.
            if self.table.lock().at(&area.root(&placement)).is_some() {
                replacements.extend(changes(&area.root(&placement), old, new, edits.get(cell)));
            }
        }
        replacements.extend(changes(
            Path::new(""),
            shown.generated.as_ref(),
            next.generated.as_ref(),
            None,
        ));
        for name in shown
            .outputs
            .keys()
            .chain(next.outputs.keys())
            .collect::<BTreeSet<_>>()
        {
            let [old, new] =
                [&shown, next].map(|side| side.outputs.get(name).map(|_| Kind::Directory));
            replacements.extend((old != new).then(|| Replacement {
                path: name.into(),
                old,
                new,
            }));
        }

        let mut table = self.table.lock();
        let news = table.replace(&replacements, |node| !matches!(node, Body::Real { .. }));
        table.shown = next.clone();
        table.exclude = Arc::new(next.exclude.clone());
        drop(table);
        self.gate.set_built(next);
        self.tell(news);
        if shown.exclude != next.exclude {
            self.rescan(SystemTime::now(), |directory, name| {
                let path = self.table.lock().repo_path(directory);
                path.is_some_and(|path| shown.exclude.contains(&path.join(name)))
            });
        }
    }

    pub(crate) fn edits(&self) -> BTreeMap<CellName, Arc<Layer>> {
        self.table.lock().edits.clone()
    }

    /// Lays edits over a cell, or takes them away.
    pub(crate) fn set_edits(&self, cell: &CellName, layer: Option<Arc<Layer>>) {
        let area = Area::Cell(cell.clone());
        let table = self.table.lock();
        let placement = table.placement.clone();
        let (before, tree) = (table.layer(&area).cloned(), table.tree(&area).cloned());
        let known = table
            .at(&area.root(&placement))
            .map_or_else(Vec::new, |root| table.subtree(root));
        drop(table);
        let mut replacements = Vec::new();
        if let (Some(tree), Some(edits)) = (&tree, layer.as_ref().or(before.as_ref())) {
            for edit in edits.touched(tree).unwrap_or_default() {
                let (lower, upper) = (edit.lower.map(Entry::kind), edit.upper);
                let (old, new) = if layer.is_some() {
                    (lower, upper)
                } else {
                    (upper, lower)
                };
                replacements.push(Replacement {
                    path: area.root(&placement).join(&edit.path),
                    old,
                    new,
                });
            }
        }
        // The edited files are about to be deleted, and one that is open keeps its bytes.
        let real = known.iter().filter(|&&ino| self.is_real(ino));
        let _opened: Vec<_> = real.take(256).map(|&ino| self.handle(ino)).collect();

        let editing = self.editing.lock();
        let mut table = self.table.lock();
        let mut news = vec![table.replace(&replacements, |_| true)];
        if layer.is_none() {
            let rest = table.edited_names(&area);
            news.push(table.replace(&rest, |_| true));
        }
        match layer {
            Some(layer) => table.edits.insert(cell.clone(), layer),
            None => table.edits.remove(cell),
        };
        drop((table, editing));
        news.into_iter().for_each(|news| self.tell(news));
        // Whether they can be written shows in their modes.
        for ino in known {
            self.kernel().drop_attributes(ino);
        }
    }

    fn tell(&self, news: News) {
        for (link, how) in &news.names {
            // A cell that was not built has no cached name, and callers may be waiting on it.
            let is_cell = link.parent == EXTERNAL
                || (link.parent == TOP && self.cell_at_top(&link.name).is_some());
            if !(is_cell && *how == NameDrop::Expire) {
                self.drop_name(link.parent, &link.name, *how);
            }
        }
        let directories: BTreeSet<Ino> = news.names.iter().map(|(link, _)| link.parent).collect();
        if directories.contains(&TOP) {
            self.touch_virtual_directories();
        }
        for directory in directories {
            self.kernel().drop_content(directory);
        }
        self.echoes.queue(news.echoes);
    }
}

fn changes(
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
        let (old, new) = (change.old.map(Entry::kind), change.new.map(Entry::kind));
        let old = match edits.map(|edits| (edits.hides(&change.path), edits.kind_at(&change.path)))
        {
            None | Some((false, None)) => old,
            // It has been showing as a directory, and now the tree has a say in what is in it.
            Some((false, Some(Kind::Directory))) if new == Some(Kind::Directory) => new,
            Some((false, Some(Kind::Directory))) => old,
            Some(_) => return None,
        };
        let path = root.join(change.path);
        Some(Replacement { path, old, new })
    };
    changes.filter_map(replacement).collect()
}

impl Table {
    /// Every name in a cell that leads to an edited file, even if that has left the disk.
    fn edited_names(&self, area: &Area) -> Vec<Replacement> {
        let root = area.root(&self.placement);
        let mut edited = BTreeMap::new();
        for ino in self.at(&root).into_iter().flat_map(|top| self.subtree(top)) {
            let real = self
                .get(ino)
                .ok()
                .filter(|node| matches!(node.body, Body::Real { .. }));
            let kind = if self.is_directory(ino) {
                Kind::Directory
            } else {
                Kind::File
            };
            for link in real.into_iter().flat_map(|node| &node.links) {
                edited.extend(
                    self.tree_path(link.parent)
                        .map(|above| (above.join(&*link.name), kind)),
                );
            }
        }
        let replacement = |(path, kind): (PathBuf, Kind)| Replacement {
            old: Some(kind),
            new: self
                .tree(area)
                .and_then(|tree| Some(tree.find(&path)?.kind())),
            path: root.join(path),
        };
        edited.into_iter().map(replacement).collect()
    }

    /// Takes their names from the nodes that are replaced, if `goes` says so of them or they stand
    /// at the top. Directories must come before what is in them.
    fn replace(&mut self, replacements: &[Replacement], goes: impl Fn(&Body) -> bool) -> News {
        let mut news = News::default();
        let mut leaving = Vec::new();
        let (mut deleted, mut created, mut inside_new) = (Vec::new(), Vec::new(), Vec::new());
        for &Replacement { ref path, old, new } in replacements {
            let Some(place) = Place::at(self, path) else {
                continue;
            };
            let is_directory = |kind: Kind| kind == Kind::Directory;
            let create = |place: Place, kind: Kind| Echo::Create {
                place,
                is_directory: is_directory(kind),
            };
            let Some(link) = place.link() else {
                inside_new.extend(
                    new.filter(|_| old.is_none())
                        .map(|kind| create(place, kind)),
                );
                continue;
            };
            let goes =
                |&ino: &Ino| link.parent == TOP || self.get(ino).is_ok_and(|node| goes(&node.body));
            let node = self
                .child(link.parent, &link.name)
                .filter(|ino| old.is_some() && goes(ino));
            let how = match node {
                Some(ino) if !self.is_directory(ino) => NameDrop::Delete(ino),
                Some(_) => NameDrop::Invalidate,
                None => NameDrop::Expire,
            };
            let shape = |kind: Kind| (is_directory(kind), kind == Kind::Symlink);
            match (old, new) {
                (Some(old), Some(new)) if shape(old) == shape(new) => {
                    created.extend((!is_directory(old)).then_some(Echo::Modify(place)));
                }
                _ => {
                    deleted.extend(old.map(|old| Echo::Delete {
                        place: place.clone(),
                        is_directory: is_directory(old),
                        node: node.filter(|&ino| self.is_directory(ino)),
                    }));
                    created.extend(new.map(|kind| create(place, kind)));
                }
            }
            leaving.extend(node.map(|ino| (ino, link.clone())));
            news.names.push((link, how));
        }
        // A node's path is found through its directories, so they go last.
        for (ino, link) in leaving.into_iter().rev() {
            self.retire(ino);
            self.bury(ino);
            self.unlink(&link);
        }
        news.names.reverse();
        news.echoes.extend(deleted.into_iter().rev().chain(created));
        if !inside_new.is_empty() {
            news.echoes.push(Echo::Pause);
            news.echoes.append(&mut inside_new);
        }
        news
    }
}
