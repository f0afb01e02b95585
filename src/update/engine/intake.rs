//! Starts the loop, and turns noted changes into a round.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use tokio::sync::mpsc;

use super::Engine;
use super::discover::Discovery;
use crate::cell::history::{History, Owner};
use crate::cell::source::Sources;
use crate::config::Cell;
use crate::config::CellName;
use crate::error::Result;
use crate::nix::Nix;
use crate::policy::MountPolicy;
use crate::sys::dirs;
use crate::update::Options;
use crate::update::board::{Board, Round};
use crate::update::handle::Handle;
use crate::update::job::blocking;
use crate::update::ledger::{Cause, Changes, Ledger, Target};
use crate::update::served::{Served, Step};
use crate::update::settings::{Settings, with_inputs};
use crate::update::watch::{Router, Subject, Survey, Watcher};
use crate::view::fuse;
use crate::view::state::StateMachine;

impl Engine {
    pub(in crate::update) fn open(
        options: Options,
        settings: Settings,
        (history, owner): (History, Owner),
        (states, policy): (StateMachine, Arc<MountPolicy>),
        only: Option<BTreeSet<CellName>>,
    ) -> Result<Self> {
        let served = Served::load(options.placement.clone(), history)?;
        let ledger = Arc::new(Ledger::new(states));
        let router = Arc::new(Router::new(&options.repo, Arc::clone(&ledger)));
        let (sender, requests) = mpsc::unbounded_channel();
        let mut engine = Self {
            policy,
            handle: Handle {
                ledger,
                shown: Arc::default(),
                requests: sender,
            },
            requests,
            watcher: Arc::new(Watcher::start(Arc::clone(&router))?),
            router,
            nix: Nix::new(&options.repo),
            sources: Arc::new(
                Sources::new(&options.repo)?.seen_at(&options.placement.sources(&options.repo)),
            ),
            options,
            settings,
            broken: None,
            only,
            discovery: Discovery::of(&served),
            cells: BTreeMap::new(),
            survey: Survey::default(),
            epoch: 0,
            hashes: Default::default(),
            memos: BTreeMap::new(),
            steps: Default::default(),
            board: Board::new(served.recipes()),
            served,
            layout_stale: false,
            needs_sweep: true,
            tasks: Default::default(),
            running: Default::default(),
            waiting: Vec::new(),
            turns: super::plan::turns(),
            owner: Arc::new(owner),
        };
        engine.apply_settings();
        engine.show_last_generation()?;
        Ok(engine)
    }

    fn show_last_generation(&mut self) -> Result<()> {
        const REASON: &str = "mounted";
        if self.served.log.rollback.is_none() {
            let round = self.board.number();
            self.cells.keys().for_each(|name| {
                self.board
                    .begin(&Target::Cell(name.clone()), round, REASON, false)
            });
        }
        let config = Arc::clone(&self.settings.config);
        let mut next = self.served.clone();
        // This much is shown even if the layout fails.
        (next.composition.outputs, next.composition.exclude) =
            (next.outputs(&config.outputs)?, config.exclude.clone());
        next.compose(&self.options.repo, &config, &self.unbuilt());
        if next.log.generated != self.served.log.generated {
            next.commit(Step::Stay, None)?;
        }
        self.serve(next);
        self.mark(self.everything(), REASON);
        self.publish();
        Ok(())
    }

    fn everything(&self) -> Vec<Target> {
        let cells = self.cells.keys().cloned().map(Target::Cell);
        cells
            .chain(self.board.targets().cloned())
            .chain([Target::Config, Target::Steps])
            .collect()
    }

    fn apply_settings(&mut self) {
        self.policy
            .set_base(self.options.access.or(self.settings.access));
        self.handle.shown.lock().steps_off =
            !self.options.allow_steps && !self.settings.config.steps.is_empty();
        self.define_cells();
    }

    /// Joins the declared cells and the discovered ones.
    pub(super) fn define_cells(&mut self) {
        let discovered = self
            .discovery
            .names
            .iter()
            .filter(|_| self.settings.discovers);
        self.cells = discovered
            .map(|name| (name.clone(), Cell::default()))
            .collect();
        self.cells.extend(self.settings.config.cells.clone());
        if let Some(only) = &self.only {
            let wanted = with_inputs(&self.cells, only.iter().cloned());
            self.cells.retain(|name, _| wanted.contains(name));
        }
    }

    pub(super) async fn take_up(&mut self) {
        self.watcher.drain();
        let mut changes = self.handle.ledger.take();
        // A name that the layout refused may be allowed now.
        if let Some(cause) = changes
            .get(&Target::Layout)
            .filter(|cause| cause.path.is_some())
            && (self.broken.is_some() || self.discovery.has_failed())
        {
            let cause = cause.clone();
            changes.entry(Target::Config).or_insert(cause);
            self.discovery.forget();
        }
        if changes.contains_key(&Target::Config) {
            self.reload().await;
        }
        self.layout_stale |=
            changes.contains_key(&Target::Config) || changes.contains_key(&Target::Layout);
        let standing = self.served.log.rollback.is_some();
        let earlier = self
            .look_around(changes.contains_key(&Target::Config), standing)
            .await;
        if standing && !self.end_rollback(&mut changes).await {
            return;
        }
        // Only a survey can see that Git now tracks a file, or where a link leads.
        let differs = |target: &&Target| {
            earlier
                .sights
                .get(*target)
                .is_some_and(|old| Some(old) != self.survey.sights.get(*target))
        };
        let unnoticed = self
            .survey
            .sights
            .keys()
            .filter(differs)
            .chain(changes.keys())
            .cloned()
            .collect();
        for target in self.router.with_followers(unnoticed) {
            changes
                .entry(target)
                .or_insert_with(|| Cause::new("its files or inputs changed"));
        }
        let round = self.board.number();
        self.turns = super::plan::turns();
        for (target, cause) in &changes {
            self.begin(target, round, cause);
        }
        self.reconcile(
            round,
            changes
                .get(&Target::Config)
                .map_or("added", |cause| &cause.reason),
        );
        for target in self.board.targets().cloned().collect::<Vec<_>>() {
            self.board.tie(
                &target,
                self.survey.ties.get(&target).cloned().unwrap_or_default(),
            );
        }
    }

    fn begin(&mut self, target: &Target, round: Round, cause: &Cause) {
        match target {
            Target::Config if cause.forced => self.discovery.forget(),
            Target::Config => {}
            Target::Cell(name) if self.cells.contains_key(name) => {
                let memo = self.memos.entry(name.clone()).or_default();
                memo.evaluated.take_if(|_| cause.forced);
            }
            Target::Steps if self.runs_steps() && cause.forced => self.interrupt_steps(),
            Target::Steps if self.runs_steps() => {}
            Target::StepInput => return self.interrupt_steps(),
            Target::Source(name) => {
                return self.memos.entry(name.clone()).or_default().source_epoch = self.epoch;
            }
            _ => return,
        }
        self.board.begin(target, round, &cause.reason, cause.forced);
    }

    /// Makes the board's targets those that are defined, and gives the new ones.
    pub(super) fn reconcile(&mut self, round: Round, reason: &str) -> Vec<Target> {
        let mut defined: BTreeSet<_> = self.cells.keys().cloned().map(Target::Cell).collect();
        defined.extend(self.runs_steps().then_some(Target::Steps));
        let gone = |target: &&Target| {
            **target != Target::Config && self.board.has(target) && !defined.contains(target)
        };
        let gone: Vec<_> = self.board.targets().filter(gone).cloned().collect();
        let added: Vec<_> = defined
            .into_iter()
            .filter(|target| !self.board.has(target))
            .collect();
        gone.iter()
            .for_each(|target| self.board.remove(target, round));
        added
            .iter()
            .for_each(|target| self.board.begin(target, round, reason, false));
        self.memos.retain(|name, _| self.cells.contains_key(name));
        self.layout_stale |= !gone.is_empty() || !added.is_empty();
        added
    }

    async fn reload(&mut self) {
        let repo = self.options.repo.clone();
        let loaded = blocking(move || Settings::load(&repo)).await;
        self.broken = loaded.as_ref().err().map(ToString::to_string);
        if let Ok(mut settings) = loaded {
            match settings.config == self.settings.config {
                // It knows what they observed.
                true => settings.steps = Arc::clone(&self.settings.steps),
                false => self.interrupt_steps(),
            }
            self.settings = settings;
            self.apply_settings();
        }
    }

    /// The first round reads the configuration before anything is watched.
    pub(super) async fn confirm_settings(&self) {
        let repo = self.options.repo.clone();
        let unchanged = match blocking(move || Settings::load(&repo)).await {
            Ok(Settings {
                config, discovers, ..
            }) => {
                self.broken.is_none()
                    && config == self.settings.config
                    && discovers == self.settings.discovers
            }
            Err(error) => self.broken == Some(error.to_string()),
        };
        if !unchanged {
            self.mark(self.everything(), "the configuration changed");
        }
    }

    /// Makes a new survey, and gives the one before.
    pub(super) async fn look_around(&mut self, discovering: bool, thorough: bool) -> Survey {
        let views = fuse::table::turnkey_mounts()
            .into_iter()
            .map(|mount| mount.point);
        let own = [dirs::data(), dirs::cache()]
            .into_iter()
            .flatten()
            .chain([self.options.placement.point.clone()]);
        let discovery = match self.discovery_is_stuck() {
            true => Some(Target::Config),
            false => (discovering && self.settings.discovers).then_some(Target::Survey),
        };
        let subject = Subject {
            config: Arc::clone(&self.settings.config),
            cells: self.cells.clone(),
            sources: Arc::clone(&self.sources),
            steps: self.runs_steps().then(|| Arc::clone(&self.settings.steps)),
            layout_inputs: self.served.layout_inputs.clone(),
            skip: views
                .chain(own)
                .filter(|path| !self.options.repo.starts_with(path))
                .collect(),
            discovery,
            thorough,
        };
        let (router, watcher) = (Arc::clone(&self.router), Arc::clone(&self.watcher));
        let mut hashes = std::mem::take(&mut self.hashes);
        self.epoch += 1;
        match blocking(move || Ok((subject.survey(&router, &watcher, &mut hashes), hashes))).await {
            Ok((survey, hashes)) => {
                self.hashes = hashes;
                std::mem::replace(&mut self.survey, survey)
            }
            Err(error) => {
                self.broken = Some(error.to_string());
                Survey::default()
            }
        }
    }

    /// Ends a standing rollback if `changes` are real, and makes them cover every cell.
    async fn end_rollback(&mut self, changes: &mut Changes) -> bool {
        let meant =
            changes.contains_key(&Target::StepInput) || changes.values().any(|cause| cause.forced);
        if !meant && self.survey.everything == self.served.log.rollback {
            return false;
        }
        self.served.log.rollback = None;
        let (history, log) = (self.served.history.clone(), self.served.log.clone());
        // If this fails, the files still differ from the digest that is left behind.
        let _ = blocking(move || history.edit(&log, |log| log.rollback = None)).await;
        // The rollback has set aside whatever was wrong with the configuration.
        if !changes.contains_key(&Target::Config) {
            self.reload().await;
            self.look_around(true, false).await;
        }
        for target in self.everything() {
            changes
                .entry(target)
                .or_insert_with(|| Cause::new("the rollback ended"));
        }
        true
    }
}
