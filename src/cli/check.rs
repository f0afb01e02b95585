//! `turnkey check`: one whole update, with no mount.

use serde_json::json;
use tokio::signal::unix::{SignalKind, signal};

use super::progress::{self, Progress};
use super::{Global, output};
use crate::config::Config;
use crate::error::{Context, Error, Result};
use crate::policy::SystemState;
use crate::update::{self, Event};
use crate::view::state::{States, Status};

/// Validate the configuration, build every cell and check its links, without mounting
#[derive(clap::Args)]
pub(super) struct Check {
    /// Run the repository's steps first
    #[arg(long)]
    allow_steps: bool,
}

impl Check {
    pub(super) fn run(self, global: &Global) -> Result<()> {
        let repo = global.repo()?;
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build();
        // It is dropped after the runtime, whose threads may still write to its directory.
        let outcome = runtime.context(|| "cannot start")?.block_on(async {
            let listen = |kind| signal(kind).context(|| "cannot handle signals");
            let (mut interrupt, mut terminate) = (
                listen(SignalKind::interrupt())?,
                listen(SignalKind::terminate())?,
            );
            let progress = Progress::new();
            // Its generations are its own, and are thrown away.
            let show = |event: Event| match event {
                Event::Switch { .. }
                | Event::State {
                    state: SystemState::Transitioning,
                    ..
                } => {}
                event => progress.show(&event),
            };
            tokio::select! {
                outcome = update::once(&repo, self.allow_steps, None, show) => outcome,
                _ = interrupt.recv() => Err(Error::failure("interrupted")),
                _ = terminate.recv() => Err(Error::failure("terminated")),
            }
        })?;
        report(global, &outcome.states)?;
        // Only now is it known which cells the flake has.
        for (name, step) in Config::load(&repo)?.steps {
            let known = &outcome.states.cells;
            if let Some(cell) = step.cells.iter().find(|cell| !known.contains_key(*cell)) {
                let error = update::no_such_cell(cell, known.keys());
                return Err(error.about(format!("step `{name}`")));
            }
        }
        Ok(())
    }
}

fn report(global: &Global, states: &States) -> Result<()> {
    let States { config, cells, .. } = states;
    let row = |(name, status): (_, &Status)| {
        let verdict = if status.error.is_some() {
            "failed"
        } else {
            "ok"
        };
        [
            ToString::to_string(name),
            verdict.to_owned(),
            status.store_path.clone().unwrap_or_default(),
        ]
    };
    let value = json!({ "state": states.state(), "error": config.error, "warnings": config.warnings, "cells": cells });
    global.report(&value, || {
        if cells.is_empty() && config.error.is_none() {
            return "the configuration is valid, and has no cells".to_owned();
        }
        output::table(cells.iter().map(row))
    })?;
    // They were logged when they were found, which may be a long build ago.
    for warning in &config.warnings {
        progress::note(format_args!("warning: {warning}"));
    }
    let own = |status: &Status| {
        status
            .error
            .clone()
            .filter(|error| config.error.as_ref() != Some(error))
    };
    let failures = cells
        .iter()
        .filter_map(|(name, status)| Some(format!("{name}: {}", own(status)?)));
    let failures: Vec<String> = config.error.clone().into_iter().chain(failures).collect();
    for failure in &failures {
        progress::note(failure);
    }
    if !failures.is_empty() {
        return Err(Error::failure("the check failed"));
    }
    Ok(())
}
