//! Runs each [`Scan`] beside the loop, and keeps what it found.

use std::collections::{BTreeSet, HashMap};
use std::path::PathBuf;
use std::sync::Arc;

use super::catalog::Catalog;
use super::evaluations::Evaluations;
use super::job::blocking;
use super::scan::{Findings, Scan, Scope};
use super::target::{Cause, Target};
use super::watch::{Router, WatchedTrace, Watcher};
use crate::cell::source::Sources;
use crate::config::Patterns;
use crate::error::Result;
use crate::nix::git::WorkTree;
use crate::nix::observe::{Aspect, Exclusions, Subject, Trace};

pub(super) struct Scanner {
    pub(super) watcher: Arc<Watcher>,
    pub(super) sources: Arc<Sources>,
    pub(super) findings: Findings,
}

impl Scanner {
    pub(super) fn router(&self) -> &Router {
        self.watcher.router()
    }

    pub(super) fn mark(&self, targets: Vec<Target>, reason: &str) {
        self.router().mark(targets, &Cause::new(reason));
    }

    /// Asks for a scan if an observed file has changed without an event. That happens to a file that
    /// is written through a mapping, through a hard link elsewhere, or from another machine.
    pub(super) async fn look_for_unreported_writes(&self) {
        let rules = self.router().rules();
        let inspector = Arc::clone(&self.router().inspector);
        let holds = blocking(move || Ok(rules.observed.contents_hold(&inspector))).await;
        if holds != Ok(true) {
            self.mark(vec![Target::Scan], "a file changed");
        }
    }

    /// A trace that any change in the repository contradicts, apart from what Git does not track.
    pub(super) async fn observe_repository(&self, catalog: &Catalog) -> Result<Trace> {
        let repo = catalog.options.repo.clone();
        let exclusions = Exclusions::new(&repo, &catalog.watch_list(None));
        let inspector = Arc::clone(&self.router().inspector);
        blocking(move || {
            let work_tree = WorkTree::around(&repo);
            let tree = Subject::new(Aspect::Tree, repo, work_tree.as_ref().map(WorkTree::top));
            Ok(Trace {
                observations: vec![inspector.observe(tree, &exclusions)],
                ..Trace::default()
            })
        })
        .await
    }

    /// Renews the watches and the findings, and notes in `evaluations` which are out of date.
    pub(super) async fn scan(
        &mut self,
        scope: Scope,
        catalog: &Catalog,
        layout_inputs: &BTreeSet<PathBuf>,
        evaluations: &mut Evaluations,
    ) -> Result<()> {
        let nix_cells = catalog
            .cells
            .iter()
            .filter(|(_, cell)| cell.source.is_nix());
        let mut watch_lists: Vec<(Patterns, Vec<Target>)> = Vec::new();
        let mut shared = vec![Target::Config];
        for (name, cell) in nix_cells.clone() {
            let target = Target::Cell(name.clone());
            if cell.watch.is_some() {
                watch_lists.push((catalog.watch_list(Some(cell)), vec![target]));
            } else {
                shared.push(target);
            }
        }
        watch_lists.push((catalog.watch_list(None), shared));
        let unevaluated = nix_cells.map(|(name, _)| Target::Cell(name.clone()));
        let scan = Scan {
            repo: catalog.options.repo.clone(),
            mount_point: catalog.options.placement.point.clone(),
            config_digest: catalog.settings.digest.clone(),
            cells: Arc::clone(&catalog.cells),
            steps: catalog
                .runs_steps()
                .then(|| Arc::clone(&catalog.settings.steps)),
            layout_inputs: layout_inputs.clone(),
            watch_lists,
            traces: watched_traces(catalog, evaluations),
            unevaluated: unevaluated
                .filter(|it| evaluations.get(it).is_none())
                .collect(),
            sources: Arc::clone(&self.sources),
            watcher: Arc::clone(&self.watcher),
            scope,
        };
        let mut findings = std::mem::take(&mut self.findings);
        let scanned = blocking(move || Ok((scan.run(&mut findings), findings)));
        let (staleness, findings) = scanned.await?;
        self.findings = findings;
        for (target, staleness) in staleness {
            evaluations.set_staleness(&target, staleness);
        }
        Ok(())
    }
}

fn watched_traces(catalog: &Catalog, evaluations: &Evaluations) -> Vec<WatchedTrace> {
    let mut positions = HashMap::<*const Trace, usize>::new();
    let mut traces = Vec::new();
    for (target, evaluation) in evaluations.iter() {
        let answer = &evaluation.answer;
        let position = *positions
            .entry(Arc::as_ptr(&answer.trace))
            .or_insert_with(|| {
                // Only cells with the same `watch` list share a run.
                let cell = target.cell().and_then(|name| catalog.cells.get(name));
                traces.push(WatchedTrace {
                    trace: Arc::clone(&answer.trace),
                    exclusions: Exclusions::new(&catalog.options.repo, &catalog.watch_list(cell)),
                    users: Vec::new(),
                });
                traces.len() - 1
            });
        traces[position].users.push((target.clone(), answer.length));
    }
    traces
}
