//! How cells and steps depend on each other.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;

use super::scheduler::Needs;
use super::settings::{inputs_of, with_inputs};
use super::target::Target;
use super::watch::{Rules, StepRules};
use crate::config::{Cell, CellName, Output};
use crate::step::{Names, Steps};

#[derive(Default)]
pub(super) struct Dependencies {
    pub(super) needs: BTreeMap<Target, Needs>,
    /// The steps whose outputs each cell reads.
    pub(super) steps_before: BTreeMap<CellName, Names>,
}

impl Dependencies {
    /// The order that the `inputs` of cells give. It also adds their followers to `rules`.
    pub(super) fn of_inputs(cells: &BTreeMap<CellName, Cell>, rules: &mut Rules) -> Self {
        let mut dependencies = Self::default();
        for (name, cell) in cells {
            let target = Target::Cell(name.clone());
            let inputs: Vec<Target> = inputs_of(cell).iter().cloned().map(Target::Cell).collect();
            for input in &inputs {
                let followers = rules.followers.entry(input.clone()).or_default();
                followers.insert(target.clone());
            }
            dependencies.needs.entry(target).or_default().targets = inputs;
        }
        dependencies
    }

    /// Adds the order that steps give, and their rules. The Nix cells in `unevaluated` might read
    /// the outputs of any step.
    pub(super) fn add_steps(
        &mut self,
        repo: &Path,
        steps: &Arc<Steps>,
        cells: &BTreeMap<CellName, Cell>,
        unevaluated: &[Target],
        rules: &mut Rules,
    ) {
        let graph = steps.graph();
        let used = with_inputs(cells, graph.cells(&graph.names()));
        let own = self.needs.entry(Target::Steps).or_default();
        own.targets.extend(used.iter().cloned().map(Target::Cell));
        let mut readers_by_step = BTreeMap::new();
        let mut all_readers: BTreeSet<Target> = unevaluated.iter().cloned().collect();
        for step in graph.names() {
            let alone = Names::from([step.clone()]);
            let outputs = graph.outputs(&graph.downstream(&alone)).into_iter();
            let mut readers: BTreeSet<Target> =
                outputs.flat_map(|it| readers(repo, rules, it)).collect();
            for name in readers.iter().filter_map(Target::cell) {
                self.steps_before
                    .entry(name.clone())
                    .or_default()
                    .insert(step.clone());
            }
            readers.extend(unevaluated.iter().cloned());
            all_readers.extend(readers.iter().cloned());
            for cell in graph.cells(&alone) {
                let followers = rules.followers.entry(Target::Cell(cell)).or_default();
                followers.extend(readers.iter().cloned().chain([Target::Steps]));
            }
            readers_by_step.insert(step, readers);
        }
        for reader in all_readers {
            let is_used = reader.cell().is_some_and(|name| used.contains(name));
            let needs = self.needs.entry(reader).or_default();
            needs.trails_steps = is_used;
            if !is_used {
                needs.targets.push(Target::Steps);
            }
        }
        let watched = steps.watched().into_iter();
        rules.steps = Some(StepRules {
            steps: Arc::clone(steps),
            cells: readers_by_step,
            watched: watched
                .map(|(path, is_deep)| (repo.join(path), is_deep))
                .collect(),
        });
    }

    /// Whether steps use `cell`. It is then built even after one has failed, since it may be needed
    /// to fix that, and only its state shows the failure.
    pub(super) fn trails_steps(&self, cell: &CellName) -> bool {
        let needs = self.needs.get(&Target::Cell(cell.clone()));
        needs.is_some_and(|needs| needs.trails_steps)
    }
}

/// The cells that read `output`.
fn readers(repo: &Path, rules: &Rules, output: &Output) -> Vec<Target> {
    let path = repo.join(output.path.as_path());
    let mut targets = rules.declared.targets(&path);
    targets.extend(rules.observed.readers(&path));
    for (files, concerned) in &rules.declared.files {
        if output.is_directory && files.may_hold(&path) {
            targets.extend(concerned.iter().cloned());
        }
    }
    targets.retain(|target| target.cell().is_some());
    targets
}
