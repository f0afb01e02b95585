//! Runs steps with no mount, building their cells on the way.
//!
//! A cell may be made from a step's output, and only building it shows whether it is. So the steps
//! that use no cell go first, and then cells and steps take turns until the cells stay the same.

use std::collections::{BTreeMap, BTreeSet};

use super::{Names, Outcome, Request, Steps};
use crate::config::CellName;
use crate::error::{Error, Result};
use crate::view::backend::Composition;

const MAX_ROUNDS: usize = 8;

/// Builds cells. Those that fail are left out of the result.
type Build<'a> = &'a mut dyn FnMut(&BTreeSet<CellName>) -> Result<Composition>;

impl Steps {
    /// Like [`run`](Self::run), with the cells from `build` instead of the request's.
    pub(crate) fn run_building(
        &self,
        request: Request<'_>,
        build: Build<'_>,
    ) -> Result<BTreeMap<String, Outcome>> {
        let graph = self.graph();
        let users = graph
            .nodes
            .iter()
            .filter(|node| !node.step.cells.is_empty());
        let mut later =
            &graph.downstream(&users.map(|node| node.name.clone()).collect()) & request.steps;
        let steps = &(request.steps - &later);
        let mut outcomes = self.run(Request { steps, ..request })?.steps;

        let failed = outcomes
            .iter()
            .filter(|(_, outcome)| outcome.error.is_some());
        for failed in Names::from_iter(failed.map(|(name, _)| name.clone())) {
            for name in graph.downstream(&[failed.clone()].into()) {
                if later.remove(&name) {
                    outcomes.insert(name.clone(), Outcome::skipped(&failed).of(&name));
                }
            }
        }
        if later.is_empty() {
            return Ok(outcomes);
        }

        let mut last = None;
        for _ in 0..MAX_ROUNDS {
            let composition = &build(&graph.cells(&later))?;
            let digests = composition
                .cells
                .iter()
                .map(|(name, tree)| (name.clone(), tree.root().digest()));
            let digests = Some(Vec::from_iter(digests));
            if digests == last {
                return Ok(outcomes);
            }
            last = digests;
            let report = self.run(Request {
                steps: &later,
                composition,
                ..request
            })?;
            for (name, outcome) in report.steps {
                match outcomes.get_mut(&name) {
                    Some(earlier) if earlier.ran && !outcome.ran => earlier.error = outcome.error,
                    _ => drop(outcomes.insert(name, outcome)),
                }
            }
            if report.changed.is_empty() {
                return Ok(outcomes);
            }
        }
        Err(Error::failure(format!(
            "the steps and their cells still change each other after {MAX_ROUNDS} rounds"
        ))
        .hint("`turnkey why STEP` names the cell; do not build it from that step's own output"))
    }
}
