//! Keeps the list of the flake's cells.

use std::collections::BTreeSet;

use super::Engine;
use crate::config::CellName;
use crate::config::{Cell, Source};
use crate::error::{Error, Result};
use crate::nix;
use crate::update::board::{Round, Ticket};
use crate::update::ledger::Target;
use crate::update::served::Served;
use crate::update::watch::Sight;
use crate::view::layout;

pub(super) struct Discovery {
    pub(super) names: BTreeSet<CellName>,
    /// The evaluation that gave them. An earlier one that ends later is out of date.
    ticket: Ticket,
    /// The flake's code at the time, and all that a cell would watch.
    seen: Option<(Option<Sight>, Option<Sight>)>,
    error: Option<String>,
}

impl Discovery {
    /// Until Nix has been asked, the cells that were discovered before are taken to be there.
    pub(super) fn of(served: &Served) -> Self {
        let discovered = served
            .cells
            .iter()
            .filter(|(_, built)| built.record.declared == Source::Discovered);
        Self {
            names: discovered.map(|(name, _)| name.clone()).collect(),
            ticket: 0,
            seen: None,
            error: None,
        }
    }

    pub(super) fn has_failed(&self) -> bool {
        self.error.is_some()
    }

    pub(super) fn forget(&mut self) {
        self.seen = None;
    }
}

/// The package of the repository's flake that a cell is, if its name alone says so.
pub(super) fn package_of(name: &CellName, cell: &Cell) -> Option<String> {
    match &cell.source {
        Source::Discovered => Some(name.package()),
        Source::Flake { installable } => nix::package_name(installable).map(str::to_owned),
        _ => None,
    }
}

fn cell_of(package: &str) -> Option<Result<CellName>> {
    let toolchain = CellName::toolchain();
    let name = match package.strip_suffix("-cell") {
        Some(name) if name == toolchain.as_str() => {
            Err(Error::usage("that name stands for bin/").hint("rename the package"))
        }
        Some(name) => name.parse(),
        None => Ok(Some(toolchain).filter(|name| name.as_str() == package)?),
    };
    Some(name.map_err(|error| error.about(format!("the flake's package {package:?}"))))
}

impl Engine {
    /// Whether the flake failed before it gave any cell whose files could be watched instead.
    pub(super) fn discovery_is_stuck(&self) -> bool {
        let no_cell = || {
            self.cells
                .iter()
                .all(|(name, cell)| package_of(name, cell).is_none())
        };
        self.settings.discovers && self.discovery.error.is_some() && no_cell()
    }

    /// Settles the list of cells, unless Nix has to be asked for it.
    pub(super) fn conclude_discovery(&mut self) -> bool {
        let all_declared = |only: &BTreeSet<CellName>| {
            let cells = &self.settings.config.cells;
            crate::update::settings::with_inputs(cells, only.iter().cloned())
                .iter()
                .all(|name| cells.contains_key(name))
        };
        if !self.settings.discovers || self.only.as_ref().is_some_and(all_declared) {
            self.board.conclude(&Target::Config, None);
            return true;
        }
        let known = self.discovery.seen.as_ref().is_some_and(|(code, all)| {
            code.as_ref() == self.survey.sights.get(&Target::Config)
                && (!self.discovery_is_stuck() || *all == self.survey.discovery)
        });
        if known {
            self.board
                .conclude(&Target::Config, self.discovery.error.clone());
        }
        known
    }

    /// Takes the flake's list of packages. `asked` says that the list itself was waiting for it.
    pub(super) fn accept_packages(
        &mut self,
        ticket: Ticket,
        round: Round,
        asked: bool,
        packages: Result<BTreeSet<String>>,
    ) {
        let in_passing =
            self.board.is_decided(&Target::Config) && !self.dirty().contains(&Target::Config);
        if asked {
            self.discovery.seen = Some((
                self.survey.sights.get(&Target::Config).cloned(),
                self.survey.discovery.clone(),
            ));
        } else if !in_passing || packages.is_err() || !self.settings.discovers {
            return;
        }
        if ticket > self.discovery.ticket {
            self.discovery.ticket = ticket;
            self.discovery.error = match packages {
                Ok(packages) => self
                    .list_cells(&packages, round)
                    .map(|error| error.to_string()),
                Err(error) => Some(self.explain(&Target::Config, error).to_string()),
            };
        }
        self.board
            .conclude(&Target::Config, self.discovery.error.clone());
        if self.discovery_is_stuck() {
            self.mark(vec![Target::Survey], "discovery failed");
        }
    }

    fn list_cells(&mut self, packages: &BTreeSet<String>, round: Round) -> Option<Error> {
        const REASON: &str = "discovered";
        let cells = || packages.iter().filter_map(|package| cell_of(package));
        let mut names: BTreeSet<CellName> = cells().flatten().collect();
        let new = names.difference(&self.discovery.names);
        let refused = layout::refusals(&self.options.repo, &self.settings.config, new);
        names.retain(|name| !refused.contains_key(name));
        if names != self.discovery.names {
            self.discovery.names = names;
            self.define_cells();
            // They can be evaluated once a survey has seen to their files.
            let mut added = self.reconcile(round, REASON);
            added.push(Target::Survey);
            self.mark(added, REASON);
        }
        cells()
            .find_map(Result::err)
            .or(refused.into_values().next())
    }
}
