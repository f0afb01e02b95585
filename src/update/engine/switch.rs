//! Switches the view: forward to what was built, or back to a kept generation.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;

use super::discover::Discovery;
use super::{Engine, flush};
use crate::config::CellName;
use crate::error::{Error, Result};
use crate::update::event::Event;
use crate::update::job::blocking;
use crate::update::ledger::Target;
use crate::update::served::{Served, Step};
use crate::view::backend::Backend;

impl Engine {
    /// Shows the groups that are due and the present layout. Says whether there was any.
    pub(super) async fn switch(&mut self, backend: &Arc<dyn Backend>) -> bool {
        let due = if self.broken.is_some() {
            Vec::new()
        } else {
            self.board.due(&self.dirty())
        };
        if due.is_empty() && !std::mem::take(&mut self.layout_stale) {
            return false;
        }
        let (mut next, mut changed) = (self.served.clone(), Vec::new());
        for (target, built) in due {
            let Target::Cell(name) = target else { continue };
            changed.push(name.clone());
            match built {
                Some(built) => next.cells.insert(name.clone(), built.clone()),
                None => next.cells.remove(name),
            };
        }
        let keep = self.settings.config.keep_generations.get();
        let step = if changed.is_empty() {
            Step::Stay
        } else {
            Step::Advance {
                changed: changed.clone(),
                keep,
            }
        };
        let error = match self
            .transition(next, self.unbuilt(), &changed, step, backend)
            .await
        {
            Ok(true) => None,
            Ok(false) => return true,
            Err(error) => Some(error.to_string()),
        };
        if changed.is_empty() && error.is_some() {
            self.served.layout_error.clone_from(&error);
        }
        for name in changed {
            self.board.switched(&Target::Cell(name), error.clone());
        }
        self.publish();
        flush(backend).await;
        true
    }

    /// Makes `next` what is served, unless a cell in `changed` is saved again before it is ready.
    /// Those cells are left Transitioning, for the caller to publish.
    async fn transition(
        &mut self,
        mut next: Served,
        unbuilt: Vec<CellName>,
        changed: &[CellName],
        step: Step,
        backend: &Arc<dyn Backend>,
    ) -> Result<bool> {
        let (repo, config) = (self.options.repo.clone(), Arc::clone(&self.settings.config));
        let mut next = blocking(move || {
            next.compose(&repo, &config, &unbuilt);
            Ok(next)
        })
        .await?;
        if !matches!(step, Step::Stay) || next.layout_differs(&self.served) {
            let (shown, composition) = (Arc::clone(backend), next.composition.clone());
            blocking(move || shown.prepare(&composition)).await?;
            self.watcher.drain();
            if !self.handle.ledger.begin_switch(changed) {
                return Ok(false);
            }
            let shown = Arc::clone(backend);
            next = blocking(move || next.commit(step, Some(&*shown)).map(|()| next)).await?;
            self.needs_sweep = true;
        }
        if next.layout_inputs != self.served.layout_inputs {
            // They may change before they are watched.
            self.mark(vec![Target::Layout], "the layout changed");
        }
        if !changed.is_empty() {
            self.handle.ledger.events.send(Event::Switch {
                generation: next.log.current,
                cells: changed.to_vec(),
            });
        }
        self.serve(next);
        Ok(true)
    }

    pub(super) fn serve(&mut self, next: Served) {
        self.handle.shown.lock().composition = next.composition.clone();
        self.served = next;
    }

    /// The cells that the mount has, though there is no content for them yet.
    pub(super) fn unbuilt(&self) -> Vec<CellName> {
        let unbuilt = |name: &&CellName| {
            !self.served.cells.contains_key(*name) && self.board.has(&Target::Cell((*name).clone()))
        };
        self.cells.keys().filter(unbuilt).cloned().collect()
    }

    /// Says whether that was done, which it is not if the cell is saved meanwhile.
    pub(super) async fn renew(
        &mut self,
        name: &CellName,
        paths: &[PathBuf],
        backend: &Arc<dyn Backend>,
    ) -> Result<bool> {
        self.handle.check_not_held()?;
        let (mut next, cell, paths) = (self.served.clone(), name.clone(), paths.to_vec());
        let renewed = blocking(move || Ok(next.renew(&cell, &paths)?.then_some(next)));
        let Some(next) = renewed.await? else {
            return Ok(true);
        };
        let step = Step::Return {
            number: next.log.current,
            files: next.log.rollback.clone(),
        };
        let changed = std::slice::from_ref(name);
        let switched = self
            .transition(next, self.unbuilt(), changed, step, backend)
            .await;
        self.publish();
        switched
    }

    pub(super) async fn roll_back(
        &mut self,
        number: Option<u64>,
        backend: &Arc<dyn Backend>,
    ) -> Result<u64> {
        self.handle.check_not_held()?;
        // Earlier changes must not end the rollback.
        self.take_up().await;
        let mut next = self.served.clone();
        let (next, number) = blocking(move || {
            let log = next.history.read().unwrap_or_else(|_| next.log.clone());
            let none_earlier = || {
                Error::failure("there is no earlier generation")
                    .hint("`turnkey generations` lists those that are kept")
            };
            let generation = match number {
                Some(number) => log.find(number)?,
                None => log
                    .before(log.find(log.current)?)?
                    .ok_or_else(none_earlier)?,
            };
            next.restore(generation)?;
            next.log.generations.clone_from(&log.generations);
            Ok((next, generation.number))
        })
        .await?;
        let index = |served: &Served, name: &CellName| {
            served
                .cells
                .get(name)
                .map(|built| built.record.index.clone())
        };
        let names: BTreeSet<_> = next.cells.keys().chain(self.served.cells.keys()).collect();
        let changed: Vec<_> = names
            .into_iter()
            .filter(|name| index(&next, name) != index(&self.served, name))
            .cloned()
            .collect();

        let discovery = std::mem::replace(&mut self.discovery, Discovery::of(&next));
        self.define_cells();
        self.look_around(false, true).await;
        let step = Step::Return {
            number,
            files: self.survey.everything.clone(),
        };
        let switched = self
            .transition(next, Vec::new(), &changed, step, backend)
            .await;
        if switched == Ok(true) {
            self.board.reset(self.served.recipes());
            self.broken = None;
            self.steps.failed.clear();
            self.interrupt_steps();
        } else {
            self.discovery = discovery;
            self.define_cells();
            self.look_around(false, false).await;
        }
        self.publish();
        flush(backend).await;
        match switched? {
            true => Ok(number),
            false => {
                Err(Error::failure("a watched file changed during the rollback")
                    .hint("run it again"))
            }
        }
    }
}
