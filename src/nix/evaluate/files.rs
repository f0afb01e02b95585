//! Evaluates Nix files where they lie, so that nothing is copied to the store but what they name.

use serde_json::json;

use super::code_hints::{self, read_code};
use super::item::{Item, Key, Question};
use super::run::{INCOMPLETE_TRACE, Mode, Outcome, Run, Tracing};
use super::session::Session;
use super::trace_builder::TraceBuilder;
use crate::error::Result;
use crate::nix::git::WorkTree;
use crate::nix::observe::recorder::Event;
use crate::nix::observe::{Aspect, Observation, tracer};

pub(super) fn attempt(
    session: &Session<'_>,
    items: &[Item],
    mode: Mode,
) -> Result<Vec<(Key, Outcome)>> {
    let request = json!({ "system": session.nix.settings()?.system, "items": items });
    let report = session.stage_report(&request)?;
    let query = format!("let r = {report}; in r.start [ ] (r.query ./.)");
    let command = match mode {
        Mode::FindFailures => Run::repl(session, &query, items.len())?,
        Mode::Evaluate => {
            let mut command = session.eval_command()?;
            command.args(["--expr", &format!("({query}).all")]);
            command
        }
    };
    // Without a trace these have to be taken first, or a save during the run would be missed.
    let guessed = tracer::obstacle().map(|_| guess(session, items));
    let run = Run::new(session, command, mode, Tracing::ByItem)?;

    let mut builder = TraceBuilder::default();
    for variable in code_hints::usual_variables(session) {
        builder.add(0, variable);
    }
    if run.events.is_none() || run.transcript.parts.is_empty() {
        for observation in guessed.unwrap_or_else(|| guess(session, items)) {
            builder.add(0, observation);
        }
    }
    if run.events.is_none() {
        let doubt = tracer::obstacle().unwrap_or(INCOMPLETE_TRACE);
        builder.trace.doubt = Some(doubt.to_owned());
        builder.trace.incomplete = true;
    }
    for (phase, event) in run.phased_events() {
        let (Some(phase), Event::Observed(observation)) = (phase, event) else {
            continue;
        };
        builder.add(phase, observation.clone());
        if observation.subject.is_code() {
            for variable in code_hints::variables(session, &read_code(&observation.subject.path)) {
                builder.add(phase, variable);
            }
        }
    }
    let answer = builder.finish();
    let results = run.results(items, mode).into_iter();
    Ok(results
        .map(|(key, result, phase)| (key, Outcome::Answered(answer(result, phase))))
        .collect())
}

/// What the items depend on, as far as that can be said without a trace.
pub(super) fn guess(session: &Session<'_>, items: &[Item]) -> Vec<Observation> {
    let repo = &*session.nix.repo;
    let mut observations = Vec::new();
    for item in items {
        if let Question::File { file, .. } = &item.question {
            observations.push(session.observe(Aspect::Content, &repo.join(file), None));
        }
    }
    let work_tree = WorkTree::around(repo);
    let mut tree = session.observe(Aspect::Tree, repo, work_tree.as_ref().map(WorkTree::top));
    tree.certain = false;
    observations.push(tree);
    observations
}
