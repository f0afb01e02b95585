//! Where one target stands in an update.

use crate::update::target::Target;

pub(crate) type TaskId = u64;
pub(crate) type Round = u64;

/// How a target depends on others.
#[derive(Debug, Clone, Default)]
pub(crate) struct Needs {
    /// These must have a result before it can be evaluated.
    pub(crate) targets: Vec<Target>,
    /// Steps use it and may also change it, so it is built first and settles last.
    pub(crate) trails_steps: bool,
}

/// `T` is a finished build.
pub(super) struct Slot<T> {
    /// The recipe of what is being served.
    pub(super) served: Option<String>,
    pub(super) stage: Stage,
    pub(super) round: Round,
    pub(super) reason: String,
    /// Whether its evaluation is only a precaution, and leaves its state as it was.
    pub(super) in_background: bool,
    pub(super) needs: Needs,
    /// The work towards a recipe other than the one served.
    pub(super) attempt: Option<Attempt<T>>,
}

/// How far the search for its recipe has come.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    Waiting,
    Evaluating(TaskId),
    Decided,
}

pub(super) struct Attempt<T> {
    /// `None` if evaluation gave none.
    pub(super) recipe: Option<String>,
    pub(super) group: Round,
    pub(super) outcome: Outcome<T>,
}

pub(super) enum Outcome<T> {
    Building(TaskId),
    /// The build was stopped, in order to be started again.
    Interrupted,
    Ready(T),
    Failed(String),
    Removal,
}

impl<T> Slot<T> {
    pub(super) fn new(served: Option<String>) -> Self {
        Self {
            served,
            stage: Stage::Decided,
            round: 0,
            reason: String::new(),
            in_background: false,
            needs: Needs::default(),
            attempt: None,
        }
    }

    pub(super) fn outcome(&self) -> Option<&Outcome<T>> {
        self.attempt.as_ref().map(|attempt| &attempt.outcome)
    }

    pub(super) fn group(&self) -> Option<Round> {
        self.attempt.as_ref().map(|attempt| attempt.group)
    }

    pub(super) fn build_ticket(&self) -> Option<TaskId> {
        match self.outcome() {
            Some(Outcome::Building(ticket)) => Some(*ticket),
            _ => None,
        }
    }

    /// Whether no work on it remains, apart from a switch.
    pub(super) fn is_resolved(&self) -> bool {
        self.stage == Stage::Decided && self.build_ticket().is_none()
    }
}
