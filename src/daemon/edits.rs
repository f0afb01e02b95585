//! The daemon's side of `edit`, `patch` and `reset`.
//!
//! One of them runs at a time. Before a cell's edits are deleted, each edited path gets a later
//! mtime, so that build tools rebuild what they made from the edits.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use crate::cell::edit::{Edit, Layer};
use crate::cell::source::patch;
use crate::cell::tree::{self, Entry, Kind, Tree};
use crate::config::CellName;
use crate::daemon::control::{BackendKind, Cleared, MountRecord};
use crate::error::{Error, Result};
use crate::sys::versioned;
use crate::update::{Handle, blocking};
use crate::view::backend::Backend;
use crate::view::state::StateMachine;

/// Why a cell's edits go.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Ending {
    Dropped,
    /// The cell has them now. If it turns out not to, they stay.
    Patched,
    /// They have left the disk. If they come back, as from a stash, they stay.
    Vanished,
}

/// A patch file that is removed again unless it is kept, also when its command is interrupted.
struct Tentative(Option<PathBuf>);

impl Drop for Tentative {
    fn drop(&mut self) {
        if let Some(path) = &self.0
            && let Err(error) = std::fs::remove_file(path)
        {
            tracing::warn!("cannot remove {}: {error}", path.display());
        }
    }
}

pub(super) struct Editor {
    record: MountRecord,
    states: StateMachine,
    updates: Handle,
    backend: Arc<dyn Backend>,
    /// Held while a cell's edits are begun or ended.
    editing: tokio::sync::Mutex<()>,
}

impl Editor {
    pub(super) fn new(
        record: MountRecord,
        states: StateMachine,
        updates: Handle,
        backend: Arc<dyn Backend>,
    ) -> Self {
        Self {
            record,
            states,
            updates,
            backend,
            editing: tokio::sync::Mutex::default(),
        }
    }

    /// Never returns.
    pub(super) async fn follow_edits(&self) {
        let mut events = self.updates.subscribe();
        loop {
            // The removal of `.turnkey/` is a change to every cell.
            let _ = events.recv().await;
            self.drop_deleted_edits().await;
        }
    }

    /// Ends the editing of each cell whose edits were deleted beside the view.
    pub(super) async fn drop_deleted_edits(&self) {
        if self.backend.edits().values().any(|layer| layer.is_gone()) {
            let _editing = self.begin_editing().await;
        }
    }

    async fn begin_editing(&self) -> tokio::sync::MutexGuard<'_, ()> {
        let editing = self.editing.lock().await;
        for (cell, layer) in self.backend.edits() {
            let gone = layer.is_gone() && !self.updates.is_held();
            if gone
                && self.clear(&cell, layer, Ending::Vanished).await.is_ok()
                && !self.backend.edits().contains_key(&cell)
            {
                tracing::warn!("the edits of `{cell}` were deleted, so it is read-only again");
            }
        }
        editing
    }

    pub(super) async fn edit(&self, cell: &CellName) -> Result<()> {
        let _editing = self.begin_editing().await;
        if self.layer(cell)?.is_some() {
            return Ok(());
        }
        if cell.is_toolchain() {
            return Err(Error::usage("bin/ holds only links, and cannot be edited")
                .hint("change the package `toolchain-profile` instead"));
        }
        let (repo, backend) = (self.record.repo.clone(), Arc::clone(&self.backend));
        let cell = cell.clone();
        let at_rest = !self.states.state().is_updating() && !self.updates.is_held();
        blocking(move || {
            backend.set_edits(&cell, Some(Arc::new(Layer::open(&repo, &cell)?)));
            backend.flush();
            Ok(())
        })
        .await?;
        // A new `.turnkey/` shuts the gates until it is found to hold no patch.
        if at_rest {
            self.updates.wait().await?;
        }
        Ok(())
    }

    pub(super) async fn reset(&self, cell: &CellName) -> Result<Cleared> {
        let _editing = self.begin_editing().await;
        let Some(layer) = self.layer(cell)? else {
            // What came back from a stash, or was spared by `git clean`, would show at the next mount.
            let left = Layer::all(&self.record.repo)?.remove(cell);
            blocking(move || left.map_or(Ok(()), |layer| layer.discard())).await?;
            return Ok(Cleared::default());
        };
        self.updates.check_not_held()?;
        self.clear(cell, layer, Ending::Dropped).await
    }

    pub(super) async fn patch(&self, cell: &CellName, force: bool) -> Result<Cleared> {
        let _editing = self.begin_editing().await;
        let layer = self.layer(cell)?.ok_or_else(|| {
            Error::failure(format!("`{cell}` is not being edited"))
                .hint(format!("run `turnkey edit {cell}`, and change its files"))
        })?;
        self.updates.check_not_held()?;
        let tree = self.settled_tree(cell).await?;
        if self.updates.is_rolled_back() {
            return Err(
                Error::failure("a rollback stands, and a new patch would end it")
                    .hint("run `turnkey refresh` first; the edits are kept"),
            );
        }
        let (repo, name, edits) = (self.record.repo.clone(), cell.clone(), Arc::clone(&layer));
        let (files, path, mut file) = blocking(move || {
            if !force && let Some(path) = edits.conflicts(&tree)?.first() {
                return Err(conflict(&name, path));
            }
            let files = edits.changes(&tree)?.len();
            if files == 0 {
                return Ok((0, None, Tentative(None)));
            }
            let path = patch::next_path(&repo, &name)?;
            versioned::write_atomically(&repo.join(&path), &edits.patch(&tree)?)?;
            let file = Tentative(Some(repo.join(&path)));
            Ok((files, Some(path), file))
        })
        .await?;
        if let Err(error) = self.settled_tree(cell).await {
            drop(file);
            self.updates.wait().await?;
            return Err(error.about("the patch was removed and the edits were kept"));
        }
        file.0 = None;
        let cleared = self.clear(cell, layer, Ending::Patched).await?;
        Ok(Cleared {
            files,
            patch: path.map(|path| path.to_string_lossy().into_owned()),
            ..cleared
        })
    }

    /// For each cell, the edited files that an update has changed since.
    pub(super) async fn conflicts(&self) -> BTreeMap<CellName, Vec<String>> {
        let mut conflicts = BTreeMap::new();
        let trees = self.updates.composition().cells;
        for (cell, layer) in self.backend.edits() {
            let Some(tree) = trees.get(&cell).cloned() else {
                continue;
            };
            // This reads every edited file.
            match blocking(move || layer.conflicts(&tree)).await {
                Ok(paths) if paths.is_empty() => {}
                Ok(paths) => {
                    let paths = paths.iter().map(|path| path.to_string_lossy().into_owned());
                    conflicts.insert(cell, paths.collect());
                }
                Err(error) => tracing::warn!("cannot check the edits of {cell}: {error}"),
            }
        }
        conflicts
    }

    /// The edits of a cell, which may have been removed from the configuration since.
    fn layer(&self, cell: &CellName) -> Result<Option<Arc<Layer>>> {
        if self.record.backend == BackendKind::Links {
            return Err(Error::usage("a view made of links has no edit layer")
                .hint("mount with FUSE, or write a patch by hand"));
        }
        match self.backend.edits().remove(cell) {
            None => self.updates.check_cell(cell).map(|()| None),
            layer => Ok(layer),
        }
    }

    /// The cell's content, once every earlier change has been dealt with.
    async fn settled_tree(&self, cell: &CellName) -> Result<Arc<Tree>> {
        let status = self.updates.wait().await?.cells.remove(cell);
        if let Some(error) = status.and_then(|status| status.error) {
            return Err(Error::failure(format!("`{cell}` failed: {error}")));
        }
        self.updates.check_cell(cell)?;
        let tree = self.updates.composition().cells.remove(cell);
        tree.ok_or_else(|| Error::failure(format!("`{cell}` has not been built")))
    }

    /// Takes the edits out of the view, and deletes them.
    async fn clear(&self, cell: &CellName, layer: Arc<Layer>, ending: Ending) -> Result<Cleared> {
        let tree = || self.updates.composition().cells.remove(cell);
        if let Some(tree) = tree() {
            let edits = Arc::clone(&layer);
            let needs_new_mtime =
                blocking(move || Ok(needs_new_mtime(&edits, &tree, ending))).await?;
            if !needs_new_mtime.is_empty()
                && let Err(error) = self.updates.renew(cell, needs_new_mtime).await
                && !layer.is_gone()
            {
                return Err(error);
            }
        }
        let (backend, tree, cell) = (Arc::clone(&self.backend), tree(), cell.clone());
        let repo = self.record.repo.clone();
        blocking(move || {
            backend.set_edits(&cell, None);
            // Compared only now, so that no save can come after the comparison.
            let left = tree.map_or(Ok(Cleared::default()), |tree| differences(&layer, &tree));
            let cleared = match (ending, left) {
                (Ending::Dropped | Ending::Vanished, left) => Ok(left.unwrap_or_default()),
                (Ending::Patched, Ok(left)) if left.files > 0 => Err(edited_since(&cell)),
                (Ending::Patched, left) => left,
            };
            match cleared {
                Ok(_) if ending != Ending::Vanished => layer.discard()?,
                Ok(_) if layer.is_gone() => {}
                Ok(_) => backend.set_edits(&cell, Some(Arc::new(Layer::open(&repo, &cell)?))),
                Err(_) => backend.set_edits(&cell, Some(layer)),
            }
            backend.flush();
            cleared
        })
        .await
    }
}

/// The paths that need a later mtime, since something may have been built from their edits.
fn needs_new_mtime(layer: &Layer, tree: &Tree, ending: Ending) -> Vec<PathBuf> {
    let is_from_the_patch = |edit: &Edit<'_>| {
        ending == Ending::Patched && edit.lower.is_none_or(|lower| lower.born() == tree.sealed())
    };
    let touched = match layer.touched(tree) {
        Ok(touched) => touched,
        // It is then unknown what was edited, and a needless rebuild is better than a missed one.
        Err(error) => {
            tracing::warn!("{error}");
            let everything = tree::diff(None, Some(tree)).into_iter();
            return everything.map(|change| change.path).collect();
        }
    };
    let needs_new_mtime = touched.into_iter().filter(|edit| !is_from_the_patch(edit));
    needs_new_mtime.map(|edit| edit.path).collect()
}

fn differences(layer: &Layer, tree: &Tree) -> Result<Cleared> {
    let is_directory = |kind| kind == Some(Kind::Directory);
    let differs =
        |edit: &Edit<'_>| is_directory(edit.upper) != is_directory(edit.lower.map(Entry::kind));
    let directories = layer.touched(tree)?.into_iter().filter(differs);
    Ok(Cleared {
        files: layer.changes(tree)?.len(),
        patch: None,
        directories: directories
            .map(|edit| edit.path.to_string_lossy().into_owned())
            .collect(),
    })
}

fn edited_since(cell: &CellName) -> Error {
    Error::failure(format!(
        "the patch was written, but `{cell}` has changed since, so its edits were kept"
    ))
    .hint(format!("run `turnkey patch --force {cell}`"))
}

fn conflict(cell: &CellName, path: &std::path::Path) -> Error {
    Error::failure(format!(
        "an update has changed {cell}/{} since it was edited, and the patch would undo that",
        path.display()
    ))
    .hint(format!(
        "merge the change and run `turnkey patch --force {cell}`, or run `turnkey reset {cell}`"
    ))
}
