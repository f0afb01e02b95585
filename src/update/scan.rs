//! Works out what everything watches, starts watching it, and only then reads it. So a change is
//! either in the result of a scan, or among the pending changes afterwards.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::dependencies::Dependencies;
use super::digest::digest_of;
use super::evaluations::Staleness;
use super::target::Target;
use super::watch::{Declared, FileSet, Observed, Rules, WatchedTrace, Watcher, snapshot};
use crate::cell::source::{LOCK_FILE, Sources, Watch};
use crate::config::{self, Cell, CellName, Patterns};
use crate::error::Result;
use crate::nix::observe::{Aspect, Exclusions, FileKind, Inspector, Subject};
use crate::step::Steps;
use crate::sys::{dirs, mounts};

/// Tells the digests that this version makes from those of version 0.1.
pub(super) const ROLLBACK_PREFIX: &str = "2:";
/// Directories that keep appearing must not keep a scan from ending.
const MAX_PASSES: usize = 3;
/// Where a mount in place keeps the files that it generates.
const GENERATED: &str = ".turnkey/generated";

/// How much a scan looks at.
pub(super) enum Scope {
    /// Only the observations of these targets, which have just been evaluated.
    Evaluated(BTreeSet<Target>),
    Everything,
    /// Everything, and [`Findings::rollback_digest`] as well.
    ForRollback,
}

/// What the scans so far have found.
#[derive(Default)]
pub(super) struct Findings {
    /// For each Nix cell and for the list of cells, a digest of the files that `watch` adds.
    pub(super) watch_digests: BTreeMap<Target, String>,
    /// Whether each cell goes through the embedded store.
    pub(super) is_stored: BTreeMap<CellName, Result<bool>>,
    pub(super) dependencies: Dependencies,
    /// A digest of all that any cell depends on.
    pub(super) rollback_digest: Option<String>,
}

/// One scan, with all that it needs on another thread.
pub(super) struct Scan {
    pub(super) scope: Scope,
    pub(super) repo: PathBuf,
    pub(super) mount_point: PathBuf,
    pub(super) config_digest: String,
    pub(super) cells: Arc<BTreeMap<CellName, Cell>>,
    pub(super) steps: Option<Arc<Steps>>,
    pub(super) layout_inputs: BTreeSet<PathBuf>,
    pub(super) watch_lists: Vec<(Patterns, Vec<Target>)>,
    pub(super) traces: Vec<WatchedTrace>,
    pub(super) unevaluated: Vec<Target>,
    pub(super) sources: Arc<Sources>,
    pub(super) watcher: Arc<Watcher>,
}

impl Scan {
    fn inspector(&self) -> &Inspector {
        &self.watcher.router().inspector
    }

    pub(super) fn run(&self, findings: &mut Findings) -> BTreeMap<Target, Option<Staleness>> {
        if let Scope::Evaluated(targets) = &self.scope {
            let declared = Arc::clone(&self.watcher.router().rules().declared);
            self.watch(declared, findings);
            let is_new =
                |watched: &&WatchedTrace| watched.users.iter().any(|it| targets.contains(&it.0));
            return self
                .traces
                .iter()
                .filter(is_new)
                .flat_map(|it| self.verify(it))
                .collect();
        }
        self.inspector().set_masked(self.masked());
        for _ in 0..MAX_PASSES {
            if !self.watch(Arc::new(self.declared()), findings) {
                break;
            }
        }
        let rules = self.watcher.router().rules();
        findings.watch_digests.clear();
        for (files, targets) in &rules.declared.files[..self.watch_lists.len()] {
            let digest = self.digest_files(files);
            findings
                .watch_digests
                .extend(targets.iter().map(|it| (it.clone(), digest.clone())));
        }
        findings.is_stored.clear();
        for (name, cell) in &*self.cells {
            let is_stored = if cell.source.is_nix() {
                self.sources.transforms(name, cell)
            } else {
                Ok(true)
            };
            findings.is_stored.insert(name.clone(), is_stored);
        }
        let staleness = self.traces.iter().flat_map(|it| self.verify(it)).collect();
        self.inspector().evict_unused();
        if matches!(self.scope, Scope::ForRollback) {
            findings.rollback_digest = Some(self.rollback_digest(&rules, findings, &staleness));
        }
        staleness
    }

    /// Mounts and our own data, which are never looked into.
    fn masked(&self) -> Vec<PathBuf> {
        let mut masked = mounts::turnkey_directories();
        masked.extend([dirs::data(), dirs::cache()].into_iter().flatten());
        masked.extend([self.mount_point.clone(), self.repo.join(GENERATED)]);
        masked.retain(|path| !self.repo.starts_with(path));
        masked
    }

    /// The `watch` lists come first among its file sets.
    fn declared(&self) -> Declared {
        let (repo, inspector) = (&self.repo, self.inspector());
        let mut declared = Declared::default();
        for (patterns, targets) in &self.watch_lists {
            let files = FileSet::of_patterns(repo, patterns, inspector);
            declared.files.push((files, targets.clone()));
        }
        let mut everyone = vec![Target::Config];
        everyone.extend(self.cells.keys().cloned().map(Target::Cell));
        everyone.extend(self.steps.iter().map(|_| Target::Steps));
        let config = FileSet::of_paths(repo, [config::FILE_NAME], inspector);
        let layout = FileSet::of_paths(repo, &self.layout_inputs, inspector);
        declared
            .files
            .extend([(config, everyone), (layout, vec![Target::Layout])]);
        // Until there is a flake, no evaluation observes its absence.
        if !repo.join("flake.nix").exists()
            || !self
                .traces
                .iter()
                .any(|it| it.users.iter().any(|it| it.0 == Target::Config))
        {
            declared.files.push((
                FileSet::of_paths(repo, ["flake.nix"], inspector),
                vec![Target::Config],
            ));
        }
        for (files, _) in &declared.files {
            declared
                .directories
                .extend(files.directories.iter().cloned());
        }
        let masked = inspector.masked();
        for (name, cell) in &*self.cells {
            let watch = Watch::of(&self.sources, name, cell, &masked);
            declared
                .directories
                .extend(watch.directories().iter().cloned());
            let targets = vec![Target::Cell(name.clone()), Target::Source(name.clone())];
            declared.sources.push((watch, targets));
        }
        declared
    }

    /// Installs new rules, and returns whether they have a directory that was not watched before.
    fn watch(&self, declared: Arc<Declared>, findings: &mut Findings) -> bool {
        let mut directories = declared.directories.clone();
        let mut rules = Rules {
            observed: Observed::new(self.traces.clone(), &self.repo, self.inspector()),
            declared,
            ..Rules::default()
        };
        directories.extend(rules.observed.directories.iter().cloned());
        let mut dependencies = Dependencies::of_inputs(&self.cells, &mut rules);
        if let Some(steps) = &self.steps {
            dependencies.add_steps(
                &self.repo,
                steps,
                &self.cells,
                &self.unevaluated,
                &mut rules,
            );
        }
        findings.dependencies = dependencies;
        if let Some(steps) = &rules.steps {
            let mut queue = vec![self.repo.clone()];
            while let Some(directory) = queue.pop() {
                for (name, kind) in self.inspector().entries(&directory, None) {
                    let path = directory.join(name);
                    if kind == FileKind::Directory && steps.may_hold(&path) {
                        queue.push(path);
                    }
                }
                directories.insert(directory);
            }
        }
        self.watcher.router().set_rules(Arc::new(rules));
        self.watcher.watch(&directories)
    }

    fn digest_files(&self, files: &FileSet) -> String {
        let state = |file: &PathBuf| {
            let subject = Subject::new(Aspect::Content, file, None);
            self.inspector().observe(subject, &Exclusions::default())
        };
        digest_of(&Vec::from_iter(files.files.iter().map(state)))
    }

    /// Compares the observations of one run with the present, for each of its users.
    fn verify(&self, watched: &WatchedTrace) -> Vec<(Target, Option<Staleness>)> {
        // How things stand after each observation that no longer holds.
        let mut states: Vec<(usize, Staleness)> = Vec::new();
        for (position, observation) in watched.observations().iter().enumerate() {
            let now = self
                .inspector()
                .value(&observation.subject, &watched.exclusions);
            if observation.agrees_with(&now, &watched.exclusions) {
                continue;
            }
            let earlier = states.last().map(|(_, staleness)| staleness);
            let first = earlier.filter(|it| it.is_certain || !observation.certain);
            let staleness = Staleness {
                subject: first.map_or(&observation.subject, |it| &it.subject).clone(),
                is_certain: first.map_or(observation.certain, |it| it.is_certain),
                digest: digest_of(&(earlier.map(|it| &it.digest), &observation.subject, now)),
            };
            states.push((position, staleness));
        }
        let of_user = |(target, length): &(Target, usize)| {
            let count = states.partition_point(|(position, _)| position < length);
            (
                target.clone(),
                states[..count].last().map(|(_, it)| it.clone()),
            )
        };
        watched.users.iter().map(of_user).collect()
    }

    fn rollback_digest(
        &self,
        rules: &Rules,
        findings: &Findings,
        staleness: &BTreeMap<Target, Option<Staleness>>,
    ) -> String {
        let masked = self.inspector().masked();
        let mut sources = Vec::new();
        for (watch, _) in &rules.declared.sources {
            let entries = watch
                .directories()
                .iter()
                .flat_map(|it| snapshot(it, &masked));
            let files = entries.filter(|(path, _)| watch.concerns(path) && !path.is_dir());
            sources.extend(files.map(|(_, fingerprint)| fingerprint));
        }
        let file = |name: &str| {
            let subject = Subject::new(Aspect::Content, self.repo.join(Path::new(name)), None);
            self.inspector().value(&subject, &Exclusions::default())
        };
        let stale: Vec<_> = staleness.values().flatten().map(|it| &it.digest).collect();
        let watched: Vec<_> = findings.watch_digests.values().collect();
        let config = (
            &self.config_digest,
            file(config::FILE_NAME),
            file(LOCK_FILE),
        );
        format!(
            "{ROLLBACK_PREFIX}{}",
            digest_of(&(config, sources, watched, stale))
        )
    }
}
