//! Switches the view: forward to what was built, or back to a kept generation.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;

use super::catalog::Catalog;
use super::deployed::{Deployed, LogChange};
use super::event::Event;
use super::handle::Handle;
use super::job::blocking;
use super::target::{Cause, Target};
use super::watch::Watcher;
use crate::config::CellName;
use crate::error::{Error, Result};
use crate::view::backend::Backend;

/// A switch that has yet to be made.
pub(super) struct Switch {
    pub(super) next: Deployed,
    /// The cells whose content it replaces, adds or removes.
    pub(super) changed: Vec<CellName>,
    /// The cells that the mount has, though there is no content for them yet.
    pub(super) unbuilt: Vec<CellName>,
    pub(super) log_change: LogChange,
}

pub(super) struct Switcher {
    pub(super) deployed: Deployed,
    /// Whether the generated files have to be made again.
    pub(super) is_layout_stale: bool,
    needs_sweep: bool,
    handle: Handle,
    watcher: Arc<Watcher>,
}

impl Switcher {
    /// Begins with the last generation, under the present layout.
    pub(super) fn open(
        mut deployed: Deployed,
        catalog: &Catalog,
        unbuilt: &[CellName],
        handle: Handle,
        watcher: Arc<Watcher>,
    ) -> Result<Self> {
        let config = &catalog.settings.config;
        let generated = deployed.log.generated.clone();
        // This much is shown even if the layout fails.
        deployed.composition.outputs = deployed.outputs(&config.outputs)?;
        deployed.composition.exclude = config.exclude.clone();
        deployed.compose(&catalog.options.repo, config, unbuilt);
        if deployed.log.generated != generated {
            deployed.commit(LogChange::Stay, None)?;
        }
        handle.shown.lock().composition = deployed.composition.clone();
        Ok(Self {
            deployed,
            is_layout_stale: false,
            needs_sweep: true,
            handle,
            watcher,
        })
    }

    pub(super) fn is_rolled_back(&self) -> bool {
        self.deployed.log.rollback.is_some()
    }

    /// Makes the switch, and returns `true`, unless one of its cells is saved again before it is
    /// ready. Those cells are left Transitioning, for the caller to publish.
    pub(super) async fn switch(
        &mut self,
        switch: Switch,
        catalog: &Catalog,
        backend: &Arc<dyn Backend>,
    ) -> Result<bool> {
        let Switch {
            mut next,
            changed,
            unbuilt,
            log_change,
        } = switch;
        let (repo, config) = (
            catalog.options.repo.clone(),
            Arc::clone(&catalog.settings.config),
        );
        let mut next = blocking(move || {
            next.compose(&repo, &config, &unbuilt);
            Ok(next)
        })
        .await?;
        if !matches!(log_change, LogChange::Stay) || next.layout_differs(&self.deployed) {
            let (view, composition) = (Arc::clone(backend), next.composition.clone());
            blocking(move || view.prepare(&composition)).await?;
            self.watcher.drain();
            if !self.handle.changes.begin_switch(&changed) {
                return Ok(false);
            }
            let view = Arc::clone(backend);
            next = blocking(move || next.commit(log_change, Some(&*view)).map(|()| next)).await?;
            self.needs_sweep = true;
        }
        if next.layout_inputs != self.deployed.layout_inputs {
            // They may change before they are watched.
            self.handle
                .changes
                .mark([Target::Layout], &Cause::new("the layout changed"));
        }
        if !changed.is_empty() {
            self.handle.changes.events.send(Event::Switch {
                generation: next.log.current,
                cells: changed,
            });
        }
        self.handle.shown.lock().composition = next.composition.clone();
        self.deployed = next;
        Ok(true)
    }

    /// The switch that gives `paths` of a cell new inode numbers and mtimes, if the cell is served.
    pub(super) async fn renewal(
        &self,
        cell: &CellName,
        paths: &[PathBuf],
        unbuilt: Vec<CellName>,
    ) -> Result<Option<Switch>> {
        let (mut next, name, paths) = (self.deployed.clone(), cell.clone(), paths.to_vec());
        let renewed = blocking(move || Ok(next.renew(&name, &paths)?.then_some(next))).await?;
        Ok(renewed.map(|next| Switch {
            log_change: LogChange::Return {
                number: next.log.current,
                files: next.log.rollback.clone(),
            },
            changed: vec![cell.clone()],
            unbuilt,
            next,
        }))
    }

    /// A kept generation, by default the one before the current: its number, what would be served,
    /// and the cells that would change.
    pub(super) async fn restore(
        &self,
        number: Option<u64>,
    ) -> Result<(u64, Deployed, Vec<CellName>)> {
        let mut next = self.deployed.clone();
        let (number, next) = blocking(move || {
            let log = next.history.read().unwrap_or_else(|_| next.log.clone());
            let generation = match number {
                Some(number) => Some(log.find(number)?),
                None => log.before(log.find(log.current)?)?,
            };
            let Some(generation) = generation else {
                return Err(Error::failure("there is no earlier generation")
                    .hint("`turnkey generations` lists those that are kept"));
            };
            next.restore(generation)?;
            next.log.generations.clone_from(&log.generations);
            Ok((generation.number, next))
        })
        .await?;
        let index = |deployed: &Deployed, name: &CellName| {
            deployed.cells.get(name).map(|it| it.record.index.clone())
        };
        let names: BTreeSet<_> = next
            .cells
            .keys()
            .chain(self.deployed.cells.keys())
            .collect();
        let differs = |name: &&CellName| index(&next, name) != index(&self.deployed, name);
        let changed = names.into_iter().filter(differs).cloned().collect();
        Ok((number, next, changed))
    }

    /// Records what a rollback stands for, or that none stands.
    pub(super) async fn set_rollback(&mut self, digest: Option<String>) {
        self.deployed.log.rollback.clone_from(&digest);
        let (history, log) = (self.deployed.history.clone(), self.deployed.log.clone());
        // If this fails, the next start compares the files with the old digest, and ends the rollback.
        let _ = blocking(move || history.edit(&log, |log| log.rollback = digest)).await;
    }

    /// Removes what no kept generation needs, if there has been a switch since the last call.
    pub(super) async fn sweep(&mut self) {
        if !std::mem::take(&mut self.needs_sweep) {
            return;
        }
        let history = self.deployed.history.clone();
        if let Err(error) = blocking(move || history.sweep()).await {
            tracing::warn!("cannot remove old generations: {error}");
        }
        crate::sys::memory::return_free();
    }
}

/// Returns once the view shows every earlier switch.
pub(super) async fn flush(backend: &Arc<dyn Backend>) {
    let backend = Arc::clone(backend);
    if let Err(error) = tokio::task::spawn_blocking(move || backend.flush()).await {
        tracing::error!("cannot bring the view up to date: {error}");
    }
}
