//! Collects the observations of a run, and tells which of them each item depends on.

use std::collections::HashSet;
use std::sync::Arc;

use super::item::{Answer, Found};
use crate::error::Result;
use crate::nix::observe::{Observation, Subject, Trace};

/// Builds a [`Trace`] phase by phase.
#[derive(Default)]
pub(super) struct TraceBuilder {
    pub(super) trace: Trace,
    /// The phase of each observation.
    phases: Vec<usize>,
    subjects: HashSet<Subject>,
}

impl TraceBuilder {
    /// Adds an observation, unless its subject is known. The phases must not decrease.
    pub(super) fn add(&mut self, phase: usize, observation: Observation) {
        if self.subjects.insert(observation.subject.clone()) {
            self.phases.push(phase);
            self.trace.observations.push(observation);
        }
    }

    /// Returns a function that makes the answer of an item from its result and its phase.
    pub(super) fn finish(self) -> impl Fn(Result<Found>, usize) -> Answer {
        let trace = Arc::new(self.trace);
        move |result, phase| Answer {
            result,
            trace: Arc::clone(&trace),
            length: self.phases.partition_point(|&other| other <= phase),
        }
    }
}
