//! What follows from the board: each state, and which cells may switch.

use std::collections::BTreeSet;

use super::{Board, Outcome, Round, Slot, Stage, Ticket};
use crate::update::ledger::Target;
use crate::view::state::Status;

impl<T> Board<T> {
    pub(in crate::update) fn targets(&self) -> impl Iterator<Item = &Target> {
        self.slots.keys()
    }

    /// Whether it is there, and not on its way out.
    pub(in crate::update) fn has(&self, target: &Target) -> bool {
        self.slots
            .get(target)
            .is_some_and(|slot| !matches!(slot.outcome(), Some(Outcome::Removal)))
    }

    pub(in crate::update) fn is_idle(&self) -> bool {
        self.slots.values().all(Slot::is_resolved)
    }

    pub(in crate::update) fn is_decided(&self, target: &Target) -> bool {
        self.slots
            .get(target)
            .is_none_or(|slot| slot.stage == Stage::Decided)
    }

    pub(in crate::update) fn is_evaluating(&self, target: &Target) -> bool {
        self.slots
            .get(target)
            .is_some_and(|slot| matches!(slot.stage, Stage::Evaluating(_)))
    }

    /// Whether anything still wants the result of this work.
    pub(in crate::update) fn wants(&self, ticket: Ticket) -> bool {
        self.slots.values().any(|slot| {
            slot.stage == Stage::Evaluating(ticket)
                || matches!(slot.outcome(), Some(Outcome::Building(own)) if *own == ticket)
        })
    }

    /// A resolved cell's build or error. `None` means that what is served is up to date.
    pub(in crate::update) fn result(&self, target: &Target) -> Option<Result<&T, &str>> {
        match self.slots.get(target)?.outcome()? {
            Outcome::Ready(built) => Some(Ok(built)),
            Outcome::Failed(error) => Some(Err(error)),
            Outcome::Building(_) | Outcome::Removal => None,
        }
    }

    /// The cells to switch now, each with its new build, or with none if it goes.
    pub(in crate::update) fn due(&self, dirty: &BTreeSet<Target>) -> Vec<(&Target, Option<&T>)> {
        let mut unfinished = BTreeSet::new();
        for (target, slot) in &self.slots {
            unfinished.extend((slot.stage != Stage::Decided).then_some(slot.round));
            unfinished.extend(
                slot.group()
                    .filter(|_| !slot.is_resolved() || dirty.contains(target)),
            );
        }
        let finished = self.slots.iter().filter_map(|(target, slot)| {
            let attempt = slot
                .attempt
                .as_ref()
                .filter(|attempt| !unfinished.contains(&attempt.group))?;
            let next = match &attempt.outcome {
                Outcome::Removal => None,
                Outcome::Ready(built) => Some(built),
                _ => return None,
            };
            self.culprits(attempt.group)
                .is_empty()
                .then_some((target, next))
        });
        finished.collect()
    }

    pub(in crate::update) fn status(&self, target: &Target) -> Status {
        let mut status = Status::default();
        let Some(slot) = self.slots.get(target) else {
            return status;
        };
        let steps = self
            .slots
            .get(&Target::Steps)
            .filter(|_| slot.ties.trails_steps);
        let trailing =
            steps.is_some_and(|steps| steps.stage != Stage::Decided && steps.round == slot.round);
        status.sync(&slot.reason);
        if slot.stage != Stage::Decided {
            return status;
        }
        match slot
            .attempt
            .as_ref()
            .map(|attempt| (&attempt.outcome, attempt.group))
        {
            None | Some((Outcome::Failed(_), _)) if trailing => {}
            None => status.settle(),
            Some((Outcome::Failed(error), _)) => status.fail(error),
            Some((Outcome::Ready(_) | Outcome::Removal, group))
                if !self.culprits(group).is_empty() =>
            {
                status.fail(format!(
                    "held back: it changed together with {}, which failed",
                    self.culprits(group).join(", ")
                ))
            }
            Some(_) => status.build(),
        }
        status
    }

    /// The failed cells that keep `group` from switching. One that was never built does not.
    fn culprits(&self, group: Round) -> Vec<String> {
        let failed = |slot: &Slot<T>| {
            slot.group() == Some(group)
                && slot.served.is_some()
                && slot.stage == Stage::Decided
                && matches!(slot.outcome(), Some(Outcome::Failed(_)))
        };
        let name = |(target, slot): (&Target, &Slot<T>)| match target {
            Target::Cell(name) if failed(slot) => Some(format!("`{name}`")),
            _ => None,
        };
        self.slots.iter().filter_map(name).collect()
    }
}
