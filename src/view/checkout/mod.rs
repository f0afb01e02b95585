//! What a mount does to the checkout, whichever backend shows it.
//!
//! A mount in place hides its cells from Git and writes the few files that a tool must find at a
//! fixed name. `git clean` may delete those at any time, so they are put back. A composed view
//! writes nothing, but warns when it hides a file that Git tracks.

mod files;
mod git;
mod manifest;
mod repair;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

pub(crate) use files::{is_available, remove_generated_files, warnings};
pub(crate) use git::{check_cells_dir, hide_cells_dir};

use super::Placement;
use super::backend::{Backend, Blocked, Composition};
use crate::cell::edit::Layer;
use crate::config::{CellName, Patterns};
use crate::error::Result;
use files::GeneratedFiles;
use repair::DeletionWatcher;

/// A backend, and the checkout that is kept in step with it.
pub(crate) struct Checkout {
    backend: Arc<dyn Backend>,
    repo: PathBuf,
    placement: Placement,
    /// `None` in a composed view, and after the unmount.
    in_place: Mutex<Option<(GeneratedFiles, DeletionWatcher)>>,
    /// The `exclude` patterns that have been compared with Git's index.
    checked_exclude: Mutex<Patterns>,
}

impl Checkout {
    /// `backend` is already showing `first`.
    pub(crate) fn new(
        backend: Arc<dyn Backend>,
        repo: &Path,
        placement: &Placement,
        first: &Composition,
    ) -> Result<Arc<Self>> {
        let checkout = Arc::new(Self {
            backend,
            repo: repo.to_owned(),
            placement: placement.clone(),
            in_place: Mutex::default(),
            checked_exclude: Mutex::default(),
        });
        if placement.in_place {
            let weak = Arc::downgrade(&checkout);
            let watcher = DeletionWatcher::start(repo, move || {
                if let Some(checkout) = weak.upgrade() {
                    checkout.repair();
                }
            })?;
            *checkout.in_place.lock() = Some((GeneratedFiles::new(repo), watcher));
        }
        checkout.show(first)?;
        Ok(checkout)
    }

    fn show(&self, next: &Composition) -> Result<()> {
        if let Some((files, watcher)) = &mut *self.in_place.lock() {
            files.show(&next.checkout_files)?;
            watcher.watch(files.paths(), &self.placement.point);
        }
        let mut checked = self.checked_exclude.lock();
        if !self.placement.in_place && *checked != next.exclude {
            checked.clone_from(&next.exclude);
            git::warn_of_hidden_tracked_files(&self.repo, &next.exclude);
        }
        Ok(())
    }
}

impl Backend for Checkout {
    fn prepare(&self, next: &Composition) -> Result<()> {
        self.backend.prepare(next)
    }

    fn switch(&self, next: &Composition) -> Result<()> {
        self.show(next)?;
        self.backend.switch(next)
    }

    fn repair(&self) {
        if let Some((files, watcher)) = &mut *self.in_place.lock() {
            self.backend.repair();
            if let Err(error) = files.restore() {
                tracing::warn!("{error}");
            }
            watcher.watch(files.paths(), &self.placement.point);
        }
    }

    fn flush(&self) {
        self.repair();
        self.backend.flush();
    }

    fn set_updates_held(&self, held: bool) {
        self.backend.set_updates_held(held);
    }

    fn blocked(&self) -> Vec<Blocked> {
        self.backend.blocked()
    }

    fn edits(&self) -> BTreeMap<CellName, Arc<Layer>> {
        self.backend.edits()
    }

    fn set_edits(&self, cell: &CellName, layer: Option<Arc<Layer>>) {
        self.backend.set_edits(cell, layer);
    }

    fn unmount(&self) -> Result<()> {
        let removed = match self.in_place.lock().take() {
            Some(_) => remove_generated_files(&self.repo),
            None => Ok(()),
        };
        self.backend.unmount().and(removed)
    }
}
