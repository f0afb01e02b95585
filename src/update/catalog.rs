//! Which cells there are: those that the configuration declares, and those that the flake has.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::job::blocking;
use super::options::Options;
use super::settings::{Settings, no_such_cell, with_inputs};
use super::target::Target;
use crate::cell::source::patch;
use crate::config::{Cell, CellName, Patterns};
use crate::error::{Error, Result};
use crate::policy::MountPolicy;
use crate::view::layout;

pub(super) struct Catalog {
    pub(super) options: Options,
    policy: Arc<MountPolicy>,
    /// The last configuration that was good.
    pub(super) settings: Settings,
    /// What is wrong with the present one. Nothing starts or switches meanwhile.
    pub(super) error: Option<String>,
    /// If set, only these cells and their inputs are built.
    only: Option<BTreeSet<CellName>>,
    discovered: BTreeSet<CellName>,
    /// The system whose packages the flake was last asked for.
    system: Option<String>,
    /// What is odd about the set of cells.
    pub(super) warnings: Vec<String>,
    pub(super) cells: Arc<BTreeMap<CellName, Cell>>,
}

impl Catalog {
    pub(super) fn load(
        options: Options,
        policy: Arc<MountPolicy>,
        only: Option<BTreeSet<CellName>>,
    ) -> Result<Self> {
        let mut catalog = Self {
            settings: Settings::load(&options.repo)?,
            options,
            policy,
            error: None,
            only,
            discovered: BTreeSet::new(),
            system: None,
            warnings: Vec::new(),
            cells: Arc::default(),
        };
        catalog.apply();
        Ok(catalog)
    }

    /// Reads the configuration again, and returns whether it or its error is new.
    pub(super) async fn reload(&mut self) -> bool {
        let repo = self.options.repo.clone();
        let loaded = blocking(move || Settings::load(&repo)).await;
        let error = loaded.as_ref().err().map(ToString::to_string);
        let mut is_new = std::mem::replace(&mut self.error, error) != self.error;
        if let Ok(mut settings) = loaded {
            if settings.config == self.settings.config {
                // The existing `Steps` remember which files each step read, and the watcher needs that.
                settings.steps = Arc::clone(&self.settings.steps);
            }
            is_new |= settings.digest != self.settings.digest;
            is_new |= settings.discovers != self.settings.discovers;
            self.settings = settings;
            self.apply();
        }
        is_new
    }

    pub(super) fn get(&self, name: &CellName) -> Result<&Cell> {
        let cell = self.cells.get(name);
        cell.ok_or_else(|| no_such_cell(name, self.cells.keys()))
    }

    pub(super) fn runs_steps(&self) -> bool {
        self.options.allow_steps && !self.settings.config.steps.is_empty()
    }

    /// Whether Nix answers for `target`.
    pub(super) fn is_evaluated(&self, target: &Target) -> bool {
        match target {
            Target::Cell(name) => self.cells.get(name).is_some_and(|it| it.source.is_nix()),
            Target::Config => self.settings.discovers,
            _ => false,
        }
    }

    /// Whether the flake has to be asked for its cells.
    pub(super) fn needs_discovery(&self) -> bool {
        let declared = &self.settings.config.cells;
        let are_declared = |only: &BTreeSet<CellName>| {
            let wanted = with_inputs(declared, only.iter().cloned());
            wanted.iter().all(|name| declared.contains_key(name))
        };
        self.settings.discovers && !self.only.as_ref().is_some_and(are_declared)
    }

    /// The packages that listing the flake must not evaluate as well, or `None` if that is all of
    /// them. A declared cell overrides the package of its name.
    pub(super) fn known_packages(&self) -> Option<BTreeSet<String>> {
        let packages = self.cells.keys().map(CellName::package);
        self.only.is_none().then(|| packages.collect())
    }

    /// The `watch` patterns of `cell`, after those for all cells.
    pub(super) fn watch_list(&self, cell: Option<&Cell>) -> Patterns {
        let all = &self.settings.config.watch;
        let Some(own) = cell.and_then(|cell| cell.watch.as_ref()) else {
            return all.clone();
        };
        let texts: Vec<String> = all.texts().chain(own.texts()).collect();
        texts.try_into().unwrap_or_else(|_| own.clone())
    }

    /// Replaces the discovered cells, and returns those from before.
    pub(super) fn set_discovered(&mut self, names: BTreeSet<CellName>) -> BTreeSet<CellName> {
        let before = std::mem::replace(&mut self.discovered, names);
        self.apply();
        before
    }

    /// Takes the flake's list of packages. Returns whether the cells changed, and why a package
    /// cannot be a cell.
    pub(super) fn discover(
        &mut self,
        system: &str,
        packages: &BTreeSet<String>,
    ) -> (bool, Option<Error>) {
        self.system = Some(system.to_owned());
        let cells = || packages.iter().map(|package| cell_of(package));
        let mut names: BTreeSet<CellName> = cells().flatten().collect();
        let new = names.difference(&self.discovered);
        let refused = layout::refusals(&self.options.repo, &self.settings.config, new);
        names.retain(|name| !refused.contains_key(name));
        let has_changed = names != self.discovered;
        if has_changed {
            self.set_discovered(names);
        }
        let error = cells()
            .find_map(Result::err)
            .or(refused.into_values().next());
        (has_changed, error)
    }

    /// Finds the warnings anew, once the set of cells is known, and logs those that are new.
    pub(super) fn update_warnings(&mut self) {
        if self.only.is_some() {
            return;
        }
        let mut warnings = patch::unused(&self.options.repo, self.cells.keys());
        if let Some(system) = &self.system
            && self.settings.discovers
            && self.cells.is_empty()
        {
            warnings.push(format!(
                "there are no cells: the flake has no packages.{system}.NAME-cell and no packages.{system}.toolchain-profile"
            ));
        }
        for warning in warnings.iter().filter(|it| !self.warnings.contains(it)) {
            tracing::warn!("{warning}");
        }
        self.warnings = warnings;
    }

    fn apply(&mut self) {
        self.policy
            .set_base(self.options.access.or(self.settings.access));
        let mut cells = BTreeMap::new();
        if self.settings.discovers {
            cells.extend(
                self.discovered
                    .iter()
                    .map(|name| (name.clone(), Cell::default())),
            );
        }
        cells.extend(self.settings.config.cells.clone());
        if let Some(only) = &self.only {
            let wanted = with_inputs(&cells, only.iter().cloned());
            cells.retain(|name, _| wanted.contains(name));
        }
        self.cells = Arc::new(cells);
    }
}

/// The cell that a package named `NAME-cell` or `toolchain-profile` stands for.
pub(super) fn cell_of(package: &str) -> Result<CellName> {
    let toolchain = CellName::toolchain();
    let name = match package.strip_suffix("-cell") {
        None => Ok(toolchain),
        Some(name) if name == toolchain.as_str() => {
            Err(Error::usage("that name stands for bin/").hint("rename the package"))
        }
        Some(name) => name.parse(),
    };
    name.map_err(|error| error.about(format!("the flake's package {package:?}")))
}
