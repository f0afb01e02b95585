//! Begins and ends the editing of a cell.

use std::path::PathBuf;
use std::sync::Arc;

use super::Server;
use crate::control::{BackendKind, Cleared};
use crate::edit::Layer;
use crate::error::{Error, Result};
use crate::name::CellName;
use crate::source::patch;
use crate::stored;
use crate::tree::Tree;
use crate::update::blocking;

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

impl Server {
    pub(super) async fn edit(&self, cell: &CellName) -> Result<()> {
        let _alone = self.editing.lock().await;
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
        let _alone = self.editing.lock().await;
        let Some(layer) = self.layer(cell)? else {
            return Ok(Cleared::default());
        };
        self.updates.check_not_held()?;
        let files = self.clear(cell, layer, |_| Ok(())).await?;
        Ok(Cleared { files, patch: None })
    }

    pub(super) async fn patch(&self, cell: &CellName, force: bool) -> Result<Cleared> {
        let _alone = self.editing.lock().await;
        let layer = self.layer(cell)?.ok_or_else(|| {
            Error::failure(format!("`{cell}` is not being edited"))
                .hint(format!("run `turnkey edit {cell}`, and change its files"))
        })?;
        self.updates.check_not_held()?;
        let tree = self.settled_tree(cell).await?;
        let (repo, name, edits) = (self.record.repo.clone(), cell.clone(), Arc::clone(&layer));
        let (files, path, mut file) = blocking(move || {
            if let (Some(path), false) = (edits.conflicts(&tree)?.first(), force) {
                return Err(conflict(&name, path));
            }
            let files = edits.changes(&tree)?.len();
            if files == 0 {
                return Ok((0, None, Tentative(None)));
            }
            let path = patch::next_path(&repo, &name)?;
            stored::write_atomically(&repo.join(&path), &edits.patch(&tree)?)?;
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
        let name = cell.clone();
        let all_in_the_patch = move |remaining: Result<usize>| match remaining? {
            0 => Ok(()),
            _ => Err(Error::failure(format!(
                "the patch was written, but `{name}` has changed since, so its edits were kept"
            ))
            .hint(format!("run `turnkey patch --force {name}`"))),
        };
        self.clear(cell, layer, all_in_the_patch).await?;
        let patch = path.map(|path| path.to_string_lossy().into_owned());
        Ok(Cleared { files, patch })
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

    /// Takes the edits out of the view, and deletes them if `consent` agrees, given how many files
    /// they change. That is the result.
    async fn clear(
        &self,
        cell: &CellName,
        layer: Arc<Layer>,
        consent: impl FnOnce(Result<usize>) -> Result<()> + Send + 'static,
    ) -> Result<usize> {
        let tree = || self.updates.composition().cells.remove(cell);
        if let Some(tree) = tree() {
            let layer = Arc::clone(&layer);
            let touched = blocking(move || {
                let touched = layer.touched(&tree).unwrap_or_default().into_iter();
                Ok(touched.map(|edit| edit.path).collect::<Vec<_>>())
            })
            .await?;
            // Whatever was built from an edited file must be older than the file that comes back.
            if !touched.is_empty() {
                self.updates.renew(cell, touched).await?;
            }
        }
        let (backend, tree, cell) = (Arc::clone(&self.backend), tree(), cell.clone());
        blocking(move || {
            // Counted only now, so that no save can come after the count.
            backend.set_edits(&cell, None);
            let files = tree.map_or(Ok(0), |tree| Ok(layer.changes(&tree)?.len()));
            let cleared = match consent(files.clone()) {
                Ok(()) => layer.discard(),
                Err(refusal) => {
                    backend.set_edits(&cell, Some(layer));
                    Err(refusal)
                }
            };
            backend.flush();
            cleared.map(|()| files.unwrap_or(0))
        })
        .await
    }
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
