//! How cells and steps depend on each other.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;

use super::{Subject, Survey};
use crate::config::Output;
use crate::step::Names;
use crate::update::ledger::Target;
use crate::update::settings::{inputs_of, with_inputs};
use crate::update::watch::rules::{Rules, StepRules};

impl Subject {
    pub(super) fn tie(&self, repo: &Path, rules: &mut Rules, survey: &mut Survey) {
        for (name, cell) in &self.cells {
            let target = Target::Cell(name.clone());
            let ties = survey.ties.entry(target.clone()).or_default();
            ties.needs
                .extend(inputs_of(cell).iter().cloned().map(Target::Cell));
            for input in &ties.needs {
                rules
                    .followers
                    .entry(input.clone())
                    .or_default()
                    .insert(target.clone());
            }
        }
        let Some(steps) = &self.steps else { return };
        let graph = steps.graph();
        let used = with_inputs(&self.cells, graph.cells(&graph.names()));
        let needs = used.iter().cloned().map(Target::Cell);
        survey
            .ties
            .entry(Target::Steps)
            .or_default()
            .needs
            .extend(needs);
        let mut cells = BTreeMap::new();
        for step in graph.names() {
            let alone = Names::from([step.clone()]);
            let outputs = graph.outputs(&graph.downstream(&alone));
            let watching: BTreeSet<Target> = outputs
                .into_iter()
                .flat_map(|output| watchers(repo, rules, output))
                .collect();
            for target in &watching {
                let Target::Cell(name) = target else { continue };
                let ties = survey.ties.entry(target.clone()).or_default();
                ties.trails_steps = used.contains(name);
                if !ties.trails_steps {
                    ties.needs.push(Target::Steps);
                }
                let follows = survey.follows.entry(name.clone()).or_default();
                follows.insert(step.clone());
            }
            for cell in graph.cells(&alone) {
                let followers = rules.followers.entry(Target::Cell(cell)).or_default();
                followers.extend(watching.iter().cloned().chain([Target::Steps]));
            }
            cells.insert(step, watching);
        }
        let watched = steps
            .watched()
            .into_iter()
            .map(|(path, deep)| (repo.join(path), deep));
        rules.steps = Some(StepRules {
            steps: Arc::clone(steps),
            cells,
            watched: watched.collect(),
        });
    }
}

/// The cells that watch `output`.
fn watchers(repo: &Path, rules: &Rules, output: &Output) -> Vec<Target> {
    let path = repo.join(output.path.as_path());
    let files = rules.files.iter().filter(|(files, _)| {
        files.concerns(&path) || (output.is_directory && files.may_hold(&path))
    });
    let sources = rules
        .sources
        .iter()
        .filter(|(watch, _)| watch.concerns(&path));
    let targets = files
        .flat_map(|rule| &rule.1)
        .chain(sources.flat_map(|rule| &rule.1));
    targets
        .filter(|target| matches!(target, Target::Cell(_)))
        .cloned()
        .collect()
}
