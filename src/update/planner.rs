//! Takes each waiting target one stage further: to Nix, to the embedded store, or to its build.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::build::{Built, CellBuild};
use super::catalog::Catalog;
use super::deployed::Deployed;
use super::digest::digest_of;
use super::evaluation_batch::{BatchKey, EvaluationBatch, Member};
use super::scanner::Scanner;
use super::settings::inputs_of;
use super::target::Target;
use super::work::Work;
use crate::cell::history::BuildRecord;
use crate::config::{Cell, CellName};
use crate::error::{Error, Result};
use crate::nix::Derivation;
use crate::nix::evaluate::{Found, Item, Key, Question};
use crate::nix::observe::Exclusions;

/// The parts of the loop that planning reads and changes.
pub(super) struct Planner<'a> {
    pub(super) catalog: &'a Catalog,
    pub(super) scanner: &'a Scanner,
    pub(super) deployed: &'a Deployed,
    pub(super) work: &'a mut Work,
}

/// The evaluations that one call of [`Planner::start_work`] will start.
#[derive(Default)]
struct Batches {
    batches: BTreeMap<BatchKey, EvaluationBatch>,
    files: BTreeMap<String, usize>,
}

impl Planner<'_> {
    /// Returns whether anything was decided on the spot, which may let more begin. The caller sees
    /// to a list of cells that needs no evaluation.
    pub(super) fn start_work(&mut self, dirty: &BTreeSet<Target>) -> bool {
        let mut batches = Batches::default();
        let mut has_decided = false;
        for target in self.work.scheduler.evaluable(dirty) {
            match &target {
                Target::Config if self.listed().is_none() => self.ask_for_list(&mut batches),
                Target::Steps => self.start_steps(),
                Target::Cell(name) => match self.plan(name, &mut batches) {
                    Ok(None) => {}
                    Ok(Some(build)) if build.is_stored => self.look_up(build),
                    Ok(Some(build)) => {
                        let recipe = build.recipe(None);
                        self.decide(build, Ok(recipe));
                        has_decided = true;
                    }
                    Err(error) => {
                        self.work.scheduler.decide(&target, Err(error.to_string()));
                        has_decided = true;
                    }
                },
                _ => {}
            }
        }
        for batch in batches.batches.into_values() {
            self.start_evaluation(batch);
        }
        has_decided
    }

    /// The flake's packages, if its last listing still holds.
    pub(super) fn listed(&self) -> Option<&Result<Found>> {
        let question = self.question(&Target::Config, &Cell::default(), &BTreeMap::new());
        self.work.evaluations.current(&Target::Config, &question)
    }

    /// Records what a cell should be, and starts its build if it is not that already.
    pub(super) fn decide(&mut self, build: CellBuild, recipe: Result<String>) {
        let target = Target::Cell(build.name.clone());
        let recipe = recipe.map_err(|error| error.to_string());
        if let Some(ticket) = self.work.scheduler.decide(&target, recipe) {
            let previous = self.deployed.cells.get(&build.name);
            self.work
                .tasks
                .build(ticket, build, previous.map(|it| Arc::clone(&it.tree)));
        }
    }

    /// What to build for a cell, or `None` if it has been added to an evaluation.
    fn plan(&self, name: &CellName, batches: &mut Batches) -> Result<Option<CellBuild>> {
        let cell = self.catalog.get(name)?;
        let findings = &self.scanner.findings;
        if let Some(error) = self.work.steps.failure_before(name, &findings.dependencies)
            && !findings.dependencies.trails_steps(name)
        {
            return Err(error.clone());
        }
        let mut derivation = None;
        if cell.source.is_nix() {
            derivation = self.derivation(name, cell, batches)?;
            if derivation.is_none() {
                return Ok(None);
            }
        }
        Ok(Some(CellBuild {
            name: name.clone(),
            cell: cell.clone(),
            derivation,
            is_stored: findings.is_stored.get(name).cloned().unwrap_or(Ok(true))?,
            sources: Arc::clone(&self.scanner.sources),
        }))
    }

    fn derivation(
        &self,
        name: &CellName,
        cell: &Cell,
        batches: &mut Batches,
    ) -> Result<Option<Derivation>> {
        let target = Target::Cell(name.clone());
        let mut inputs = BTreeMap::new();
        for input in inputs_of(cell) {
            inputs.insert(input.clone(), self.latest(input)?.record.clone());
        }
        let digest = self.question(&target, cell, &inputs);
        match self.work.evaluations.current(&target, &digest) {
            Some(Ok(Found::Derivation(derivation))) => return Ok(Some(derivation.clone())),
            Some(Ok(_)) => return Err(no_package(name)),
            Some(Err(error)) => return Err(error.clone()),
            None => {}
        }
        let (key, question) = BatchKey::of(name, cell, &mut batches.files)?;
        let member = Member {
            item: self.item(&target, Key::Cell(name.to_string()), question),
            question: digest,
            target,
            inputs,
        };
        self.batch(batches, key, Some(cell)).members.push(member);
        Ok(None)
    }

    fn ask_for_list(&self, batches: &mut Batches) {
        let question = self.question(&Target::Config, &Cell::default(), &BTreeMap::new());
        let known = self.catalog.known_packages();
        let batch = self.batch(batches, BatchKey::of_discovered(), None);
        // A discovered cell has no `watch` list and no inputs, so its question is the same.
        batch.question_of_new_cells.clone_from(&question);
        batch.members.push(Member {
            item: self.item(&Target::Config, Key::List, Question::List { known }),
            target: Target::Config,
            question,
            inputs: BTreeMap::new(),
        });
    }

    fn item(&self, target: &Target, key: Key, question: Question) -> Item {
        let earlier = self.work.evaluations.get(target);
        Item {
            key,
            question,
            earlier: earlier.map(|it| Arc::clone(&it.answer.trace)),
        }
    }

    fn batch<'b>(
        &self,
        batches: &'b mut Batches,
        key: BatchKey,
        cell: Option<&Cell>,
    ) -> &'b mut EvaluationBatch {
        batches
            .batches
            .entry(key)
            .or_insert_with_key(|key| EvaluationBatch {
                key: key.clone(),
                exclusions: Exclusions::new(
                    &self.catalog.options.repo,
                    &self.catalog.watch_list(cell),
                ),
                ..EvaluationBatch::default()
            })
    }

    /// A digest of all that an evaluation depends on besides its observations.
    fn question(
        &self,
        target: &Target,
        cell: &Cell,
        inputs: &BTreeMap<CellName, BuildRecord>,
    ) -> String {
        let inputs: Vec<_> = inputs.values().map(|record| &record.store_path).collect();
        let watched = self.scanner.findings.watch_digests.get(target);
        digest_of(&(&self.catalog.settings.digest, &cell.source, watched, inputs))
    }

    fn start_evaluation(&mut self, mut batch: EvaluationBatch) {
        // A cell depends on all that was read before it in its run. With the cells that changed last
        // time at the end, the next change to the same files does not disturb the others.
        let has_changed = |target| {
            self.work
                .evaluations
                .get(target)
                .is_some_and(|it| it.has_changed)
        };
        let is_late: BTreeSet<Target> = (batch.members.iter().map(|it| &it.target))
            .filter(|target| target.cell().is_some() && has_changed(target))
            .cloned()
            .collect();
        batch
            .members
            .sort_by_key(|member| is_late.contains(&member.target));
        let ticket = self.work.scheduler.next_number();
        for member in &batch.members {
            self.work.scheduler.start_evaluation(&member.target, ticket);
            let situation = self
                .work
                .situation(&member.target, self.catalog, self.scanner);
            let notes = self.work.notes_of(&member.target);
            notes.evaluating = Some(situation);
            batch.refresh |= notes.refresh;
        }
        self.work.tasks.evaluate(ticket, batch);
    }

    fn look_up(&mut self, build: CellBuild) {
        let target = Target::Cell(build.name.clone());
        let ticket = self.work.scheduler.next_number();
        self.work.scheduler.start_evaluation(&target, ticket);
        // What has yet to be fetched has no identity. This stays the same for as long as that will.
        let round = self
            .work
            .notes
            .get(&target)
            .map_or(0, |notes| notes.source_round);
        let provisional = digest_of(&(build.recipe(None), format!("{:?}", build.cell), round));
        self.work.tasks.look_up(ticket, build, provisional);
    }

    fn start_steps(&mut self) {
        if self.work.steps.ticket.is_some() {
            return;
        }
        let steps = &self.catalog.settings.steps;
        let mut composition = self.deployed.composition.clone();
        for cell in steps.graph().cells(&steps.graph().names()) {
            // Without its cell a step fails. The others still run, and may be what fixes the cell.
            match self.latest(&cell) {
                Ok(built) => composition.cells.insert(cell, Arc::clone(&built.tree)),
                Err(_) => composition.cells.remove(&cell),
            };
        }
        let ticket = self.work.scheduler.next_number();
        self.work.scheduler.start_evaluation(&Target::Steps, ticket);
        self.work
            .steps
            .start(ticket, steps, composition, &mut self.work.tasks);
    }

    /// The up-to-date content of a cell that something needs, whether or not it is served yet.
    fn latest(&self, name: &CellName) -> Result<&Built> {
        self.catalog.get(name)?;
        match self.work.scheduler.result(&Target::Cell(name.clone())) {
            Some(Ok(built)) => Ok(built),
            Some(Err(error)) => Err(Error::failure(format!(
                "it needs `{name}`, which failed: {error}"
            ))),
            None => {
                let unbuilt = || Error::failure(format!("it needs `{name}`, which is not built"));
                self.deployed.cells.get(name).ok_or_else(unbuilt)
            }
        }
    }
}

fn no_package(name: &CellName) -> Error {
    Error::usage(format!("the flake has no package `{}`", name.package())).hint(
        "add it, or give the cell a `flake`, `nix`, `git`, `archive`, `path` or `lockfile` key",
    )
}
