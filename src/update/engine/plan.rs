//! Takes each waiting cell one stage further: to Nix, to the embedded store, or to its build.

use std::collections::BTreeMap;
use std::sync::Arc;

use tokio::sync::Semaphore;

use super::evaluate::{Question, key};
use super::{Done, Engine};
use crate::cell::history::Record;
use crate::config::CellName;
use crate::error::{Error, Result};
use crate::update::board::Ticket;
use crate::update::build::{Built, Order};
use crate::update::ledger::Target;
use crate::update::settings::{inputs_of, no_such_cell};
use crate::update::watch::digest_of;

/// How many cells of one round are built at once. A later round does not queue behind them.
const PARALLEL_BUILDS: usize = 8;
const MAX_LOSSES: u32 = 5;

/// The turns of the latest round's builds.
pub(super) fn turns() -> Arc<Semaphore> {
    Arc::new(Semaphore::new(PARALLEL_BUILDS))
}

enum Next {
    Ask(Question),
    Make(Order),
}

impl Engine {
    /// Says whether anything was decided on the spot, which may let more begin.
    pub(super) fn start_work(&mut self) -> bool {
        let (mut questions, mut discover, mut decided) = (Vec::new(), false, false);
        for target in self.board.evaluable(&self.dirty()) {
            match &target {
                Target::Config => {
                    discover = !self.conclude_discovery();
                    decided |= !discover;
                }
                Target::Steps => self.start_steps(),
                Target::Cell(name) => match self.next_for(name) {
                    Ok(Next::Ask(question)) => questions.push(question),
                    Ok(Next::Make(order)) if order.stored => self.look_up(order),
                    Ok(Next::Make(order)) => {
                        let recipe = order.recipe(None);
                        self.decide(order, Ok(recipe));
                        decided = true;
                    }
                    Err(error) => {
                        self.board.decide(&target, Err(error.to_string()));
                        decided = true;
                    }
                },
                _ => {}
            }
        }
        self.ask_nix(questions, discover);
        decided
    }

    fn next_for(&self, name: &CellName) -> Result<Next> {
        let cell = self
            .cells
            .get(name)
            .ok_or_else(|| no_such_cell(name, self.cells.keys()))?;
        if let Some(error) = self
            .failed_step_before(name)
            .filter(|_| !self.trails_steps(name))
        {
            return Err(error);
        }
        let target = Target::Cell(name.clone());
        let mut derivation = None;
        if let Some(sight) = self.survey.sights.get(&target) {
            let input = |input: &CellName| Ok((input.clone(), self.latest(input)?.record.clone()));
            let inputs: BTreeMap<CellName, Record> =
                inputs_of(cell).iter().map(input).collect::<Result<_>>()?;
            let key = key(cell, sight, &inputs);
            match self
                .memos
                .get(name)
                .and_then(|memo| memo.evaluated.as_ref())
            {
                Some((known, answer)) if *known == key => {
                    derivation = Some(
                        answer
                            .clone()
                            .map_err(|error| self.explain(&target, error))?,
                    );
                }
                _ => {
                    return Ok(Next::Ask(Question {
                        name: name.clone(),
                        cell: cell.clone(),
                        key,
                        inputs,
                    }));
                }
            }
        }
        Ok(Next::Make(Order {
            name: name.clone(),
            cell: cell.clone(),
            derivation,
            stored: self.survey.stored.get(name).cloned().unwrap_or(Ok(true))?,
            sources: Arc::clone(&self.sources),
        }))
    }

    /// The up-to-date content of a cell that something needs, whether or not it is served yet.
    pub(super) fn latest(&self, name: &CellName) -> Result<&Built> {
        let served = self
            .served
            .cells
            .get(name)
            .filter(|_| self.cells.contains_key(name));
        match self.board.result(&Target::Cell(name.clone())) {
            Some(Ok(built)) => Ok(built),
            Some(Err(error)) => Err(Error::failure(format!(
                "it needs `{name}`, which failed: {error}"
            ))),
            None => served.ok_or_else(|| no_such_cell(name, self.cells.keys())),
        }
    }

    fn look_up(&mut self, order: Order) {
        let (name, ticket) = (order.name.clone(), self.board.number());
        self.board.evaluate(&Target::Cell(name.clone()), ticket);
        // What has yet to be fetched has no identity. This stays the same for as long as it will.
        let epoch = self.memos.get(&name).map(|memo| memo.source_epoch);
        let unfetched = digest_of(&(order.recipe(None), format!("{:?}", order.cell), epoch));
        self.spawn(ticket, Some(&name), async move |job| {
            let recipe = order.clone().look_up(job).await;
            Done::LookedUp(
                Box::new(order),
                recipe.map(|recipe| recipe.unwrap_or(unfetched)),
            )
        });
    }

    pub(super) fn decide(&mut self, order: Order, recipe: Result<String>) {
        let name = order.name.clone();
        let Some(ticket) = self.board.decide(
            &Target::Cell(name.clone()),
            recipe.map_err(|error| error.to_string()),
        ) else {
            return;
        };
        let (history, turns) = (self.served.history.clone(), Arc::clone(&self.turns));
        let previous = self
            .served
            .cells
            .get(&name)
            .map(|served| Arc::clone(&served.tree));
        self.spawn(ticket, Some(&name), async move |job| {
            let _turn = turns.acquire().await;
            let result = order.clone().build(job.clone(), history, previous).await;
            let lost = match (&result, &order.derivation) {
                (Err(_), Some(derivation)) => job.nix.has_lost(derivation).await,
                _ => false,
            };
            Done::Built(order.name, result.map(Box::new), lost)
        });
    }

    /// `lost` says that the garbage collector took the derivation, which evaluation writes again.
    pub(super) fn finish_build(
        &mut self,
        ticket: Ticket,
        name: &CellName,
        result: Result<Box<Built>>,
        lost: bool,
    ) {
        if let Some(memo) = self
            .memos
            .get_mut(name)
            .filter(|_| self.board.wants(ticket))
        {
            memo.losses = if lost { memo.losses + 1 } else { 0 };
            memo.evaluated.take_if(|_| lost);
            if (1..=MAX_LOSSES).contains(&memo.losses) {
                self.mark(
                    vec![Target::Cell(name.clone())],
                    "its derivation was collected as garbage",
                );
            }
        }
        let result = result.map(|built| (built.record.recipe.clone(), *built));
        self.board
            .built(ticket, result.map_err(|error| error.to_string()));
    }
}
