//! `turnkey run` and `turnkey why`.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::{Value, json};

use super::progress::{self, Progress};
use super::{Global, output};
use crate::cell::history::History;
use crate::config::CellName;
use crate::config::{Config, FilesystemMode};
use crate::error::{Error, Result};
use crate::step::{Names, Outcome, Request, Standing, Steps};
use crate::update;
use crate::view::backend::Composition;

/// Run the steps whose inputs have changed
#[derive(clap::Args)]
pub(super) struct Run {
    /// Only these steps, and those that they need [default: all]
    #[arg(value_name = "STEP")]
    steps: Vec<String>,
    #[command(flatten)]
    mode: ModeOption,
}

/// Say what makes a step run, or what a cell depends on and what began its last update
#[derive(clap::Args)]
pub(super) struct Why {
    /// A step or a cell. If both have this name, it is the step
    name: String,
    /// Explain the cell of that name, and not the step
    #[arg(long)]
    cell: bool,
    #[command(flatten)]
    mode: ModeOption,
}

#[derive(clap::Args)]
struct ModeOption {
    /// Which directory listings count: RealAndPipGraph, RealAndMinimalPipGraph or
    /// AlwaysMinimalGraph [default: the first for all steps, the second for named ones]
    #[arg(long, value_name = "MODE")]
    filesystem_mode: Option<FilesystemMode>,
}

impl Run {
    pub(super) fn run(self, global: &Global) -> Result<ExitCode> {
        let repo = global.repo()?;
        let config = Config::load(&repo)?;
        let mut steps = Steps::open(&repo, &config)?;
        let (names, default) = match Names::from_iter(self.steps) {
            none if none.is_empty() => (steps.graph().names(), FilesystemMode::RealAndPipGraph),
            some => (
                steps.graph().upstream(&some)?,
                FilesystemMode::RealAndMinimalPipGraph,
            ),
        };
        let mode = self.mode.filesystem_mode.or(config.filesystem_mode);
        steps.set_mode(mode.unwrap_or(default), &names);
        let mut cells = Cells::new(&repo);
        let request = Request {
            steps: &names,
            composition: &Composition::default(),
            cancel: cells.cancel,
            log: &|step, line| progress::note(format_args!("[{step}] {line}")),
        };
        let outcomes = steps.run_building(request, &mut |names| cells.build(names))?;
        cells
            .errors
            .iter()
            .for_each(|error| progress::note(format_args!("error: {error}")));
        report(global, &outcomes)
    }
}

fn report(global: &Global, outcomes: &BTreeMap<String, Outcome>) -> Result<ExitCode> {
    let mut status = ExitCode::SUCCESS;
    for error in outcomes
        .values()
        .filter_map(|outcome| outcome.error.as_ref())
    {
        progress::note(format_args!("error: {error}"));
        status = ExitCode::FAILURE;
    }
    let entry = |(name, outcome): (&String, &Outcome)| {
        let error = outcome.error.as_ref().map(Error::to_string);
        (
            name.clone(),
            json!({ "ran": outcome.ran, "reason": outcome.reason, "error": error }),
        )
    };
    let row = |(name, outcome): (&String, &Outcome)| {
        let (word, reason) = match (&outcome.error, outcome.ran) {
            (None, false) => ("up to date", ""),
            (None, true) => ("ran", &*outcome.reason),
            (Some(_), true) => ("failed", ""),
            (Some(_), false) => ("not run", ""),
        };
        [name.clone(), word.to_owned(), reason.to_owned()]
    };
    let steps = Value::Object(outcomes.iter().map(entry).collect());
    global.report(&json!({ "steps": steps }), || match outcomes.len() {
        0 => "there are no steps in turnkey.toml".to_owned(),
        _ => output::table(outcomes.iter().map(row)),
    })?;
    Ok(status)
}

impl Why {
    pub(super) fn run(self, global: &Global) -> Result<()> {
        let repo = global.repo()?;
        let config = Config::load(&repo)?;
        let name = self.name;
        if self.cell || !config.steps.contains_key(name.as_str()) {
            let explained = explain_cell(global, &repo, &name);
            // If it is no cell either, the error about a step is given where there are steps.
            let is_unknown = explained
                .as_ref()
                .is_err_and(|error| error.exit_status() == 2);
            if self.cell || config.steps.is_empty() || !is_unknown {
                return explained;
            }
        }
        let mut steps = Steps::open(&repo, &config)?;
        let mut before = steps.graph().upstream(&[name.clone()].into())?;
        if let Some(mode) = self.mode.filesystem_mode {
            steps.set_mode(mode, &steps.graph().names());
        }
        let mut cells = Cells::new(&repo);
        let composition = &cells.build(&steps.graph().cells(&before))?;
        if let Some(error) = cells.errors.pop() {
            return Err(error);
        }
        let (would_run, mut reason) = match steps.standing(&name, composition)? {
            Standing::Stale(reason) => (true, format!("it would run, because {reason}")),
            Standing::Fresh(reason) => (
                false,
                format!("it is up to date; it last ran because {reason}"),
            ),
        };
        before.remove(&name);
        for earlier in &before {
            if let Standing::Stale(cause) = steps.standing(earlier, composition)? {
                reason +=
                    &format!("\nit needs step `{earlier}`, which would run first, because {cause}");
            }
        }
        let entry = json!({ "ran": !would_run, "would_run": would_run, "reason": reason });
        global.report(&json!({ "steps": { &name: entry } }), || {
            format!("{name}: {reason}")
        })
    }
}

fn explain_cell(global: &Global, repo: &Path, name: &str) -> Result<()> {
    let name: CellName = name.parse()?;
    let history = match global.the_mount() {
        Ok(mount) => Some(History::of(&mount.repo, &mount.point)?),
        Err(_) => History::latest(repo)?,
    };
    let progress = Progress::new();
    let show = |event| progress.show(&event);
    let explanation = update::explain(repo, history, &name, cancel_on_signal(), show)?;
    progress.clear();
    global.report(&json!({ "cells": { name.as_str(): explanation } }), || {
        let mut text = match &explanation.reason {
            Some(reason) => format!("{name}: its last update began with: {reason}\n"),
            None => format!("{name}: it has not been mounted yet\n"),
        };
        if let Some(doubt) = &explanation.doubt {
            text += &format!("turnkey cannot tell exactly what it depends on: {doubt}\n");
        }
        let row = |it: &update::Dependency| [format!("  {}", it.kind), it.path.clone()];
        let rows = output::table(explanation.depends_on.iter().map(row));
        format!("{text}it depends on:\n{rows}")
    })
}

/// Builds the cells that steps use, with no mount.
struct Cells<'a> {
    repo: &'a Path,
    cancel: &'static AtomicBool,
    /// Keeps what was built from the garbage collector.
    built: Vec<update::Outcome>,
    /// Why cells failed in the last build.
    errors: Vec<Error>,
}

impl<'a> Cells<'a> {
    fn new(repo: &'a Path) -> Self {
        Self {
            repo,
            cancel: cancel_on_signal(),
            built: Vec::new(),
            errors: Vec::new(),
        }
    }

    fn build(&mut self, names: &BTreeSet<CellName>) -> Result<Composition> {
        if names.is_empty() {
            return Ok(Composition::default());
        }
        let mut composition = Composition::default();
        self.errors.clear();
        let progress = Progress::new();
        let mut build = |names: &BTreeSet<CellName>| {
            let show = |event| match event {
                // It is no generation of any mount.
                update::Event::Switch { .. } => {}
                event => progress.show(&event),
            };
            let outcome = update::build_cells(self.repo, names, self.cancel, show)?;
            composition.cells.extend(outcome.composition.cells.clone());
            self.built.push(outcome);
            Ok(())
        };
        match build(names) {
            Ok(()) => {}
            Err(error) if names.len() == 1 => self.errors.push(error),
            // Cells that are built together fail together. A step that uses a good one may fix the others.
            Err(_) => self.errors.extend(
                names
                    .iter()
                    .filter_map(|name| build(&[name.clone()].into()).err()),
            ),
        }
        // An unknown cell is a mistake in the configuration, which no step can fix.
        let is_final =
            |error: &&Error| error.exit_status() != 1 || self.cancel.load(Ordering::Relaxed);
        self.errors
            .iter()
            .find(is_final)
            .cloned()
            .map_or(Ok(composition), Err)
    }
}

/// A flag that the first INT, TERM or HUP sets. The second ends the process.
fn cancel_on_signal() -> &'static AtomicBool {
    static CANCEL: AtomicBool = AtomicBool::new(false);
    extern "C" fn cancel(_: libc::c_int) {
        CANCEL.store(true, Ordering::Relaxed);
    }
    for signal in [libc::SIGINT, libc::SIGTERM, libc::SIGHUP] {
        // SAFETY: all zeros is a valid `sigaction`, and the handler only stores to an atomic.
        unsafe {
            let mut action: libc::sigaction = std::mem::zeroed();
            libc::sigaction(signal, std::ptr::null(), &mut action);
            if signal != libc::SIGHUP || action.sa_sigaction != libc::SIG_IGN {
                action.sa_sigaction = cancel as extern "C" fn(libc::c_int) as libc::sighandler_t;
                action.sa_flags = libc::SA_RESTART | libc::SA_RESETHAND;
                libc::sigaction(signal, &action, std::ptr::null_mut());
            }
        }
    }
    &CANCEL
}
