//! The rules of an update, with no I/O: what to work on next, and what switches together.
//!
//! Changes that are taken up at once make a *round*. The cells of a round whose recipe turns out
//! to be new make a *group*, which takes the round's number and switches as one. Work is named by a
//! ticket; a change takes the ticket away, so the work is stopped and its result ignored.

#[cfg(test)]
mod tests;
mod verdict;

use std::collections::{BTreeMap, BTreeSet};

use super::ledger::Target;

pub(super) type Ticket = u64;
pub(super) type Round = u64;

/// `T` is a finished build.
pub(super) struct Board<T> {
    slots: BTreeMap<Target, Slot<T>>,
    counter: u64,
}

struct Slot<T> {
    /// The recipe of what is being served.
    served: Option<String>,
    stage: Stage,
    round: Round,
    reason: String,
    ties: Ties,
    /// The work towards a recipe other than the one served.
    attempt: Option<Attempt<T>>,
}

/// How a target depends on others.
#[derive(Debug, Clone, Default)]
pub(super) struct Ties {
    /// These must have a result before it can be evaluated.
    pub(super) needs: Vec<Target>,
    /// Steps need it and may also change it, so it is built first and settles last.
    pub(super) trails_steps: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Stage {
    Waiting,
    Evaluating(Ticket),
    Decided,
}

struct Attempt<T> {
    /// `None` if evaluation gave none.
    recipe: Option<String>,
    group: Round,
    outcome: Outcome<T>,
}

enum Outcome<T> {
    Building(Ticket),
    Ready(T),
    Failed(String),
    Removal,
}

impl<T> Slot<T> {
    fn new(served: Option<String>) -> Self {
        Self {
            served,
            stage: Stage::Decided,
            round: 0,
            reason: String::new(),
            ties: Ties::default(),
            attempt: None,
        }
    }

    fn outcome(&self) -> Option<&Outcome<T>> {
        self.attempt.as_ref().map(|attempt| &attempt.outcome)
    }

    fn group(&self) -> Option<Round> {
        self.attempt.as_ref().map(|attempt| attempt.group)
    }

    fn is_resolved(&self) -> bool {
        self.stage == Stage::Decided && !matches!(self.outcome(), Some(Outcome::Building(_)))
    }
}

impl<T> Board<T> {
    /// Begins with these recipes served and nothing to do.
    pub(super) fn new(served: impl IntoIterator<Item = (Target, String)>) -> Self {
        let slot = |(target, recipe)| (target, Slot::new(Some(recipe)));
        Self {
            slots: served.into_iter().map(slot).collect(),
            counter: 0,
        }
    }

    /// Forgets all work, as after [`Board::new`], but never gives out a number twice.
    pub(super) fn reset(&mut self, served: impl IntoIterator<Item = (Target, String)>) {
        self.slots = Self::new(served).slots;
    }

    /// A new ticket or round.
    pub(super) fn number(&mut self) -> u64 {
        self.counter += 1;
        self.counter
    }

    /// `target`, which may be new, has to be evaluated. Its build goes on until that shows it to
    /// be outdated, unless `restart` is set.
    pub(super) fn begin(&mut self, target: &Target, round: Round, reason: &str, restart: bool) {
        let slot = self
            .slots
            .entry(target.clone())
            .or_insert_with(|| Slot::new(None));
        let unfinished = (slot.stage != Stage::Decided).then_some(slot.round);
        (slot.stage, slot.round, slot.reason) = (Stage::Waiting, round, reason.to_owned());
        slot.attempt
            .take_if(|attempt| matches!(attempt.outcome, Outcome::Removal));
        if let Some(Attempt {
            outcome: outcome @ Outcome::Building(_),
            ..
        }) = &mut slot.attempt
            && restart
        {
            *outcome = Outcome::Failed("restarted".to_owned());
        }
        // It may yet turn out to have changed together with that round.
        if let Some(earlier) = unfinished {
            self.merge(earlier, round);
        }
    }

    pub(super) fn tie(&mut self, target: &Target, ties: Ties) {
        if let Some(slot) = self.slots.get_mut(target) {
            slot.ties = ties;
        }
    }

    /// `target` is no longer defined. It goes with the rest of `round`.
    pub(super) fn remove(&mut self, target: &Target, round: Round) {
        match self.slots.get_mut(target) {
            Some(slot) if slot.served.is_some() => {
                slot.stage = Stage::Decided;
                slot.attempt = Some(Attempt {
                    recipe: None,
                    group: round,
                    outcome: Outcome::Removal,
                });
            }
            _ => drop(self.slots.remove(target)),
        }
    }

    /// What can be evaluated now. `dirty` has changed again, and will be taken up soon.
    pub(super) fn evaluable(&self, dirty: &BTreeSet<Target>) -> Vec<Target> {
        let has_result = |need: &Target| {
            // A cell that is not known may yet be discovered.
            let slot = self
                .slots
                .get(need)
                .or_else(|| self.slots.get(&Target::Config));
            !dirty.contains(need) && slot.is_none_or(Slot::is_resolved)
        };
        let can_start = |(target, slot): &(&Target, &Slot<T>)| {
            slot.stage == Stage::Waiting
                && !dirty.contains(target)
                && slot.ties.needs.iter().all(has_result)
        };
        self.slots
            .iter()
            .filter(can_start)
            .map(|(target, _)| target.clone())
            .collect()
    }

    pub(super) fn evaluate(&mut self, target: &Target, ticket: Ticket) {
        if let Some(slot) = self.slots.get_mut(target) {
            slot.stage = Stage::Evaluating(ticket);
        }
    }

    /// Ends an evaluation. Gives the targets that still want its result, each with its round.
    pub(super) fn evaluated(
        &mut self,
        ticket: Ticket,
        dirty: &BTreeSet<Target>,
    ) -> Vec<(Target, Round)> {
        let mut wanting = Vec::new();
        for (target, slot) in &mut self.slots {
            if slot.stage == Stage::Evaluating(ticket) {
                slot.stage = Stage::Waiting;
                wanting.extend((!dirty.contains(target)).then(|| (target.clone(), slot.round)));
            }
        }
        wanting
    }

    /// Records the result of a target that builds nothing.
    pub(super) fn conclude(&mut self, target: &Target, error: Option<String>) {
        if let Some(slot) = self.slots.get_mut(target) {
            slot.stage = Stage::Decided;
            slot.attempt = error.map(|error| Attempt {
                recipe: None,
                group: 0,
                outcome: Outcome::Failed(error),
            });
        }
    }

    /// Records what a cell should be. Gives a ticket if a build has to start.
    pub(super) fn decide(
        &mut self,
        target: &Target,
        recipe: Result<String, String>,
    ) -> Option<Ticket> {
        let ticket = self.number();
        let slot = self.slots.get_mut(target)?;
        slot.stage = Stage::Decided;
        let earlier = slot.attempt.take();
        let wanted = recipe.as_ref().ok().cloned();
        if wanted.is_some() && wanted == slot.served {
            return None;
        }
        let mut joining: Vec<Round> = earlier.iter().map(|attempt| attempt.group).collect();
        let same = earlier.filter(|old| old.recipe == wanted);
        // Another try at the same thing is no change, so it ties the cell to nothing new.
        let group = same.as_ref().map_or(slot.round, |same| same.group);
        let (outcome, started) = match (recipe, same.map(|same| same.outcome)) {
            (Err(error), _) => (Outcome::Failed(error), None),
            (Ok(_), Some(kept @ (Outcome::Building(_) | Outcome::Ready(_)))) => (kept, None),
            (Ok(_), _) => (Outcome::Building(ticket), Some(ticket)),
        };
        slot.attempt = Some(Attempt {
            recipe: wanted,
            group,
            outcome,
        });
        let needs = slot.ties.needs.clone();
        let inputs = needs.iter().filter_map(|need| self.slots.get(need));
        joining.extend(
            inputs
                .filter(|input| matches!(input.outcome(), Some(Outcome::Ready(_))))
                .filter_map(Slot::group),
        );
        joining
            .into_iter()
            .for_each(|other| self.merge(other, group));
        started
    }

    /// Ends a build. Its recipe may be more exact than the one that was decided on.
    pub(super) fn built(&mut self, ticket: Ticket, result: Result<(String, T), String>) {
        let is_it = |slot: &&mut Slot<T>| matches!(slot.outcome(), Some(Outcome::Building(own)) if *own == ticket);
        let Some(Slot {
            served,
            attempt: whole,
            ..
        }) = self.slots.values_mut().find(is_it)
        else {
            return;
        };
        match (result, whole.as_mut()) {
            (Ok((recipe, _)), _) if served.as_ref() == Some(&recipe) => *whole = None,
            (Ok((recipe, built)), Some(attempt)) => {
                (attempt.recipe, attempt.outcome) = (Some(recipe), Outcome::Ready(built))
            }
            (Err(error), Some(attempt)) => attempt.outcome = Outcome::Failed(error),
            (_, None) => {}
        }
    }

    /// Ends the switch of something that was [due](Board::due).
    pub(super) fn switched(&mut self, target: &Target, error: Option<String>) {
        let Some(slot) = self.slots.get_mut(target) else {
            return;
        };
        match (error, slot.attempt.take()) {
            (Some(error), Some(attempt)) => {
                slot.attempt = Some(Attempt {
                    outcome: Outcome::Failed(error),
                    ..attempt
                })
            }
            (
                None,
                Some(Attempt {
                    recipe: Some(recipe),
                    ..
                }),
            ) => slot.served = Some(recipe),
            _ => drop(self.slots.remove(target)),
        }
    }

    fn merge(&mut self, from: Round, to: Round) {
        for slot in self.slots.values_mut() {
            let group = slot.attempt.as_mut().map(|attempt| &mut attempt.group);
            for number in group
                .into_iter()
                .chain([&mut slot.round])
                .filter(|number| **number == from)
            {
                *number = to;
            }
        }
    }
}
