//! Runs steps with no mount, building their cells on the way.
//!
//! A cell may be made from a step's output, and only building it shows whether it is. So the steps
//! that use no cell go first, and then cells and steps take turns until the cells stay the same.

use std::collections::{BTreeMap, BTreeSet};

use super::graph::{Graph, Names};
use super::request::{Outcome, Report, Request};
use crate::config::CellName;
use crate::error::{Error, Result};
use crate::view::backend::Composition;

const MAX_ROUNDS: usize = 8;

/// Builds cells. Those that fail are left out of the result.
pub(super) type BuildCells<'a> = &'a mut dyn FnMut(&BTreeSet<CellName>) -> Result<Composition>;

pub(super) fn run(
    graph: &Graph,
    request: Request<'_>,
    build: BuildCells<'_>,
    run_steps: &dyn Fn(Request<'_>) -> Result<Report>,
) -> Result<BTreeMap<String, Outcome>> {
    let cell_users = graph
        .nodes
        .iter()
        .filter(|node| !node.step.cells.is_empty());
    let cell_users: Names = cell_users.map(|node| node.name.clone()).collect();
    let mut later = &graph.downstream(&cell_users) & request.steps;
    let steps = &(request.steps - &later);
    let mut outcomes = run_steps(Request { steps, ..request })?.steps;
    skip_after_failures(graph, &mut outcomes, &mut later);
    if later.is_empty() {
        return Ok(outcomes);
    }

    let mut previous_digests = None;
    for _ in 0..MAX_ROUNDS {
        let composition = &build(&graph.cells(&later))?;
        let trees = composition.cells.iter();
        let digests: Vec<_> = trees
            .map(|(name, tree)| (name.clone(), tree.root().digest()))
            .collect();
        if previous_digests.as_ref() == Some(&digests) {
            return Ok(outcomes);
        }
        previous_digests = Some(digests);
        let report = run_steps(Request {
            steps: &later,
            composition,
            ..request
        })?;
        for (name, outcome) in report.steps {
            match outcomes.get_mut(&name) {
                // A step that ran in any round is reported as having run.
                Some(earlier) if earlier.ran && !outcome.ran => earlier.error = outcome.error,
                _ => {
                    outcomes.insert(name, outcome);
                }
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

/// Moves the steps that need a failed one from `later` to `outcomes`.
fn skip_after_failures(graph: &Graph, outcomes: &mut BTreeMap<String, Outcome>, later: &mut Names) {
    let failures = outcomes
        .iter()
        .filter(|(_, outcome)| outcome.error.is_some());
    let failures: Names = failures.map(|(name, _)| name.clone()).collect();
    for failed in failures {
        for name in graph.downstream(&[failed.clone()].into()) {
            if later.remove(&name) {
                outcomes.insert(name.clone(), Outcome::skipped(&failed).of(&name));
            }
        }
    }
}
