//! The [`Scheduler`].

use std::collections::{BTreeMap, BTreeSet};

use super::slot::{Attempt, Needs, Outcome, Round, Slot, Stage, TaskId};
use crate::update::target::Target;
use crate::view::state::Status;

/// How many failed cells a message names.
const MAX_NAMED: usize = 10;

/// How an update treats the work that is under way.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Urgency {
    /// Nothing is known to have changed, so the gate stays open during the evaluation.
    Background,
    /// A build goes on until the evaluation shows it to be outdated.
    Normal,
    /// A build is stopped at once.
    Restart,
}

/// `T` is a finished build. Wherever a method takes `dirty`, those targets have changed again and
/// will be taken up soon.
pub(crate) struct Scheduler<T> {
    slots: BTreeMap<Target, Slot<T>>,
    counter: u64,
}

impl<T> Scheduler<T> {
    /// Begins with these recipes served and nothing to do.
    pub(crate) fn new(served: impl IntoIterator<Item = (Target, String)>) -> Self {
        let slot = |(target, recipe)| (target, Slot::new(Some(recipe)));
        Self {
            slots: served.into_iter().map(slot).collect(),
            counter: 0,
        }
    }

    /// Forgets all work, as after [`Scheduler::new`], but never gives out a number twice.
    pub(crate) fn reset(&mut self, served: impl IntoIterator<Item = (Target, String)>) {
        self.slots = Self::new(served).slots;
    }

    /// A new ticket or round.
    pub(crate) fn next_number(&mut self) -> u64 {
        self.counter += 1;
        self.counter
    }

    /// `target`, which may be new, has to be evaluated.
    pub(crate) fn begin(&mut self, target: &Target, round: Round, reason: &str, urgency: Urgency) {
        let slot = self.slots.entry(target.clone());
        let slot = slot.or_insert_with(|| Slot::new(None));
        let unfinished = (slot.stage != Stage::Decided).then_some(slot.round);
        let was_urgent = unfinished.is_some() && !slot.in_background;
        slot.in_background = urgency == Urgency::Background && !was_urgent;
        if urgency != Urgency::Background || slot.is_resolved() {
            reason.clone_into(&mut slot.reason);
        }
        slot.stage = Stage::Waiting;
        slot.round = round;
        slot.attempt
            .take_if(|attempt| matches!(attempt.outcome, Outcome::Removal));
        if urgency == Urgency::Restart
            && slot.build_ticket().is_some()
            && let Some(attempt) = &mut slot.attempt
        {
            attempt.outcome = Outcome::Interrupted;
        }
        // It may yet turn out to have changed together with that round.
        if let Some(earlier) = unfinished {
            self.merge(earlier, round);
        }
    }

    pub(crate) fn set_needs(&mut self, target: &Target, needs: Needs) {
        if let Some(slot) = self.slots.get_mut(target) {
            slot.needs = needs;
        }
    }

    /// `target` is no longer defined. It goes with the rest of `round`.
    pub(crate) fn remove(&mut self, target: &Target, round: Round) {
        let Some(slot) = self
            .slots
            .get_mut(target)
            .filter(|slot| slot.served.is_some())
        else {
            self.slots.remove(target);
            return;
        };
        slot.stage = Stage::Decided;
        slot.attempt = Some(Attempt {
            recipe: None,
            group: round,
            outcome: Outcome::Removal,
        });
    }

    /// What can be evaluated now.
    pub(crate) fn evaluable(&self, dirty: &BTreeSet<Target>) -> Vec<Target> {
        let evaluable = self.targets().filter(|it| self.is_evaluable(it, dirty));
        evaluable.cloned().collect()
    }

    pub(crate) fn is_evaluable(&self, target: &Target, dirty: &BTreeSet<Target>) -> bool {
        let has_result = |need: &Target| {
            // A cell that is not known may yet be discovered.
            let slot = self.slots.get(need).or(self.slots.get(&Target::Config));
            !dirty.contains(need) && slot.is_none_or(Slot::is_resolved)
        };
        let can_start = |slot: &Slot<T>| {
            slot.stage == Stage::Waiting && slot.needs.targets.iter().all(has_result)
        };
        !dirty.contains(target) && self.slots.get(target).is_some_and(can_start)
    }

    pub(crate) fn start_evaluation(&mut self, target: &Target, ticket: TaskId) {
        if let Some(slot) = self.slots.get_mut(target) {
            slot.stage = Stage::Evaluating(ticket);
        }
    }

    /// Returns whether `target` was still waiting for this evaluation.
    pub(crate) fn end_evaluation(&mut self, target: &Target, ticket: TaskId) -> bool {
        let slot = self.slots.get_mut(target);
        let Some(slot) = slot.filter(|slot| slot.stage == Stage::Evaluating(ticket)) else {
            return false;
        };
        slot.stage = Stage::Waiting;
        true
    }

    /// Records the result of a target that builds nothing.
    pub(crate) fn conclude(&mut self, target: &Target, error: Option<String>) {
        if let Some(slot) = self.slots.get_mut(target) {
            slot.stage = Stage::Decided;
            slot.attempt = error.map(|error| Attempt {
                recipe: None,
                group: 0,
                outcome: Outcome::Failed(error),
            });
        }
    }

    /// Records what a cell should be. Returns a ticket if a build has to start.
    pub(crate) fn decide(
        &mut self,
        target: &Target,
        recipe: Result<String, String>,
    ) -> Option<TaskId> {
        let ticket = self.next_number();
        let slot = self.slots.get_mut(target)?;
        slot.stage = Stage::Decided;
        let earlier = slot.attempt.take();
        let wanted = recipe.as_ref().ok().cloned();
        if wanted.is_some() && wanted == slot.served {
            return None;
        }
        let mut joining = Vec::from_iter(earlier.as_ref().map(|attempt| attempt.group));
        let same = earlier.filter(|earlier| earlier.recipe == wanted);
        // Another try at the same thing is no change, so it ties the cell to nothing new.
        let group = same.as_ref().map_or(slot.round, |same| same.group);
        let outcome = match (recipe, same.map(|same| same.outcome)) {
            (Err(error), _) => Outcome::Failed(error),
            (Ok(_), Some(kept @ (Outcome::Building(_) | Outcome::Ready(_)))) => kept,
            (Ok(_), _) => Outcome::Building(ticket),
        };
        slot.attempt = Some(Attempt {
            recipe: wanted,
            group,
            outcome,
        });
        let started = slot.build_ticket().filter(|own| *own == ticket);
        // It was evaluated with the new content of its inputs, so it must switch with them.
        for need in slot.needs.targets.clone() {
            if let Some(input) = self.slots.get(&need)
                && matches!(input.outcome(), Some(Outcome::Ready(_)))
            {
                joining.extend(input.group());
            }
        }
        for other in joining {
            self.merge(other, group);
        }
        started
    }

    /// Ends a build, and returns whether it was still wanted. Its recipe may be more exact than the
    /// one that was decided on.
    pub(crate) fn end_build(
        &mut self,
        target: &Target,
        ticket: TaskId,
        result: Result<(String, T), String>,
    ) -> bool {
        let slot = self.slots.get_mut(target);
        let Some(slot) = slot.filter(|slot| slot.build_ticket() == Some(ticket)) else {
            return false;
        };
        let group = slot.group().unwrap_or(slot.round);
        let decided = slot.attempt.take().and_then(|attempt| attempt.recipe);
        let (recipe, outcome) = match result {
            Ok((recipe, _)) if slot.served.as_ref() == Some(&recipe) => return true,
            Ok((recipe, built)) => (Some(recipe), Outcome::Ready(built)),
            Err(error) => (decided, Outcome::Failed(error)),
        };
        slot.attempt = Some(Attempt {
            recipe,
            group,
            outcome,
        });
        true
    }

    /// Ends the switch of something that was [due](Scheduler::due).
    pub(crate) fn switched(&mut self, target: &Target, error: Option<String>) {
        let Some(slot) = self.slots.get_mut(target) else {
            return;
        };
        if let (Some(error), Some(attempt)) = (error, &mut slot.attempt) {
            attempt.outcome = Outcome::Failed(error);
            return;
        }
        slot.served = slot.attempt.take().and_then(|attempt| attempt.recipe);
        if slot.served.is_none() {
            self.slots.remove(target);
        }
    }

    pub(crate) fn targets(&self) -> impl Iterator<Item = &Target> {
        self.slots.keys()
    }

    /// Whether it is there, and not on its way out.
    pub(crate) fn has(&self, target: &Target) -> bool {
        let stays = |slot: &Slot<T>| !matches!(slot.outcome(), Some(Outcome::Removal));
        self.slots.get(target).is_some_and(stays)
    }

    pub(crate) fn round_of(&self, target: &Target) -> Round {
        self.slots.get(target).map_or(0, |slot| slot.round)
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.slots.values().all(Slot::is_resolved)
    }

    pub(crate) fn is_evaluating(&self, target: &Target) -> bool {
        let slot = self.slots.get(target);
        slot.is_some_and(|slot| matches!(slot.stage, Stage::Evaluating(_)))
    }

    /// Whether it is being evaluated with its gate open.
    pub(crate) fn is_in_background(&self, target: &Target) -> bool {
        let slot = self.slots.get(target);
        slot.is_some_and(|slot| slot.in_background && slot.stage != Stage::Decided)
    }

    /// The work whose result something still wants.
    pub(crate) fn wanted_tickets(&self) -> BTreeSet<TaskId> {
        let mut tickets = BTreeSet::new();
        for slot in self.slots.values() {
            if let Stage::Evaluating(ticket) = slot.stage {
                tickets.insert(ticket);
            }
            tickets.extend(slot.build_ticket());
        }
        tickets
    }

    /// A resolved cell's build or error. `None` means that what is served is up to date.
    pub(crate) fn result(&self, target: &Target) -> Option<Result<&T, &str>> {
        match self.slots.get(target)?.outcome()? {
            Outcome::Ready(built) => Some(Ok(built)),
            Outcome::Failed(error) => Some(Err(error)),
            Outcome::Building(_) | Outcome::Interrupted | Outcome::Removal => None,
        }
    }

    /// The cells to switch now, each with its new build, or with none if it goes.
    pub(crate) fn due(&self, dirty: &BTreeSet<Target>) -> Vec<(&Target, Option<&T>)> {
        let mut blocked: BTreeSet<Round> = self.failures().into_keys().collect();
        for (target, slot) in &self.slots {
            if slot.stage != Stage::Decided {
                blocked.insert(slot.round);
            }
            if !slot.is_resolved() || dirty.contains(target) {
                blocked.extend(slot.group());
            }
        }
        let mut due = Vec::new();
        for (target, slot) in &self.slots {
            let attempt = slot.attempt.as_ref();
            let attempt = attempt.filter(|attempt| !blocked.contains(&attempt.group));
            match attempt.map(|attempt| &attempt.outcome) {
                Some(Outcome::Removal) => due.push((target, None)),
                Some(Outcome::Ready(built)) => due.push((target, Some(built))),
                _ => {}
            }
        }
        due
    }

    pub(crate) fn statuses(&self) -> BTreeMap<Target, Status> {
        let failures = self.failures();
        let status = |(target, slot): (&Target, _)| (target.clone(), self.status(slot, &failures));
        self.slots.iter().map(status).collect()
    }

    fn status(&self, slot: &Slot<T>, failures: &BTreeMap<Round, String>) -> Status {
        let steps = self
            .slots
            .get(&Target::Steps)
            .filter(|_| slot.needs.trails_steps);
        let awaits_steps =
            steps.is_some_and(|steps| steps.stage != Stage::Decided && steps.round == slot.round);
        let is_syncing = slot.stage != Stage::Decided && !slot.in_background;
        let failed_companions = slot.group().and_then(|group| failures.get(&group));
        let mut status = Status::default();
        status.sync(&slot.reason);
        match (slot.outcome(), failed_companions) {
            // A reader that is waiting for a build must not be let through by a later save.
            (Some(Outcome::Building(_) | Outcome::Interrupted), _)
            | (Some(Outcome::Ready(_) | Outcome::Removal), None) => status.build(),
            _ if is_syncing => {}
            (None | Some(Outcome::Failed(_)), _) if awaits_steps => {}
            (None, _) if slot.stage == Stage::Decided => status.settle(),
            (None, _) => {
                status.settle();
                status.reason = Some(format!("evaluating in the background: {}", slot.reason));
            }
            (Some(Outcome::Failed(error)), _) => status.fail(error),
            (Some(_), Some(names)) => {
                status.fail(format!(
                    "held back: it changed together with {names}, which failed"
                ));
            }
        }
        status
    }

    /// For each group that cannot switch, the names of its failed cells. A cell that was never built
    /// holds nobody back.
    fn failures(&self) -> BTreeMap<Round, String> {
        let mut failures = BTreeMap::<Round, Vec<String>>::new();
        for (target, slot) in &self.slots {
            if let (Some(name), Some(attempt)) = (target.cell(), &slot.attempt)
                && slot.served.is_some()
                && (slot.stage == Stage::Decided || slot.in_background)
                && matches!(attempt.outcome, Outcome::Failed(_))
            {
                let names = failures.entry(attempt.group).or_default();
                match names.len() {
                    ..MAX_NAMED => names.push(format!("`{name}`")),
                    MAX_NAMED => names.push("others".to_owned()),
                    _ => {}
                }
            }
        }
        let join = |(group, names): (Round, Vec<String>)| (group, names.join(", "));
        failures.into_iter().map(join).collect()
    }

    fn merge(&mut self, from: Round, to: Round) {
        if from == to {
            return;
        }
        for slot in self.slots.values_mut() {
            if slot.round == from {
                slot.round = to;
            }
            if let Some(attempt) = slot.attempt.as_mut().filter(|it| it.group == from) {
                attempt.group = to;
            }
        }
    }
}
