//! `turnkey generations`, `diff`, `rollback` and `gc`.

use std::collections::{BTreeMap, BTreeSet};
use std::num::NonZeroUsize;
use std::time::{Duration, SystemTime};

use serde::Serialize;
use serde_json::json;

use super::{Global, output, progress};
use crate::cell::history::{BuildRecord, Collector, Generation, History, Log};
use crate::cell::tree::{self, Kind};
use crate::config::CellName;
use crate::config::Config;
use crate::daemon::control::{self, Registry};
use crate::error::{Error, Result};
use crate::sys::dirs;

/// The history of the mount that is meant, or else the repository's latest.
pub(super) fn open(global: &Global) -> Result<(History, Log)> {
    let found = match (global.find_mount(), &global.mount) {
        (Ok(Some(mount)), _) => {
            let data = Registry::data_directory(&mount)?;
            Some(History::under(&data, &mount.repo, &mount.point))
        }
        (_, Some(point)) => Some(History::of(&global.own_repo()?, &control::resolve(point)?)?),
        (found, None) => found.and_then(|_| History::latest(&global.own_repo()?))?,
    };
    let never = || {
        Error::failure("this repository has no generation yet")
            .hint("mount it, or name another with --repo")
    };
    let history = found.ok_or_else(never)?;
    let log = history.read()?;
    Ok((history, log))
}

/// List the generations that are kept
#[derive(clap::Args)]
pub(super) struct Generations {}

impl Generations {
    pub(super) fn run(self, global: &Global) -> Result<()> {
        let (_, log) = open(global)?;
        let created = |generation: &Generation| {
            // The format ends with the year 9999.
            let time = SystemTime::UNIX_EPOCH
                + Duration::from_secs(generation.created.min(253_402_300_799));
            humantime::format_rfc3339_seconds(time).to_string()
        };
        let entry = |generation: &Generation| {
            let cells = generation
                .cells
                .iter()
                .map(|(name, cell)| (name, json!({ "store_path": cell.store_path })));
            json!({
                "generation": generation.number,
                "current": generation.number == log.current,
                "created": created(generation),
                "changed": generation.changed,
                "cells": cells.collect::<BTreeMap<_, _>>(),
            })
        };
        let row = |generation: &Generation| {
            let mark = if generation.number == log.current {
                " (current)"
            } else {
                ""
            };
            let changed: Vec<&str> = generation.changed.iter().map(CellName::as_str).collect();
            [
                format!("{}{mark}", generation.number),
                created(generation),
                changed.join(", "),
            ]
        };
        let entries: Vec<_> = log.generations.iter().map(entry).collect();
        let value = json!({ "current": log.current, "generations": entries });
        global.report(&value, || output::table(log.generations.iter().map(row)))
    }
}

/// Show which cells and files differ between two generations
#[derive(clap::Args)]
pub(super) struct Diff {
    /// The generation to start from [default: the one that the current replaced]
    #[arg(value_name = "A")]
    from: Option<u64>,
    /// The generation to compare it with [default: the current]
    #[arg(value_name = "B")]
    to: Option<u64>,
    /// List only the cells, not their files
    #[arg(long)]
    cells: bool,
}

#[derive(Serialize)]
struct CellDiff<'a> {
    change: &'static str,
    from: Option<&'a str>,
    to: Option<&'a str>,
    files: Vec<FileDiff>,
}

#[derive(Serialize)]
struct FileDiff {
    path: String,
    change: &'static str,
}

fn change(before: bool, after: bool) -> &'static str {
    match (before, after) {
        (false, _) => "added",
        (_, false) => "removed",
        _ => "modified",
    }
}

impl Diff {
    pub(super) fn run(self, global: &Global) -> Result<()> {
        let (history, log) = open(global)?;
        let to = log.find(self.to.unwrap_or(log.current))?;
        let from = match self.from {
            Some(number) => Some(log.find(number)?),
            None => log.before(to)?,
        };
        let names: BTreeSet<_> = from
            .into_iter()
            .chain([to])
            .flat_map(|side| side.cells.keys())
            .collect();
        let mut cells = BTreeMap::new();
        for name in names {
            let (old, new) = (
                from.and_then(|from| from.cells.get(name)),
                to.cells.get(name),
            );
            if old.map(|cell| &cell.recipe) != new.map(|cell| &cell.recipe) {
                let diff = CellDiff {
                    change: change(old.is_some(), new.is_some()),
                    from: old.map(|cell| cell.store_path.as_str()),
                    to: new.map(|cell| cell.store_path.as_str()),
                    files: if self.cells {
                        Vec::new()
                    } else {
                        files(&history, old, new)?
                    },
                };
                cells.insert(name, diff);
            }
        }
        let lines = |(name, diff): (&&CellName, &CellDiff<'_>)| {
            let files = diff
                .files
                .iter()
                .map(|file| format!("  {:<8}  {}\n", file.change, file.path.escape_debug()));
            format!("{name}: {}\n{}", diff.change, files.collect::<String>())
        };
        let value =
            json!({ "from": from.map(|from| from.number), "to": to.number, "cells": cells });
        global.report(&value, || cells.iter().map(lines).collect::<String>())
    }
}

fn files(
    history: &History,
    old: Option<&BuildRecord>,
    new: Option<&BuildRecord>,
) -> Result<Vec<FileDiff>> {
    let open =
        |record: Option<&BuildRecord>| record.map(|record| history.tree(&record.index)).transpose();
    let (old, new) = (open(old)?, open(new)?);
    let describe = |found: tree::Change<'_>| {
        let is_directory = found
            .new
            .or(found.old)
            .is_some_and(|entry| entry.kind() == Kind::Directory);
        FileDiff {
            path: format!(
                "{}{}",
                found.path.display(),
                if is_directory { "/" } else { "" }
            ),
            change: change(found.old.is_some(), found.new.is_some()),
        }
    };
    Ok(tree::diff(old.as_ref(), new.as_ref())
        .into_iter()
        .map(describe)
        .collect())
}

/// Switch back to a kept generation, until the next change or `refresh`
#[derive(clap::Args)]
pub(super) struct Rollback {
    /// The generation [default: the one that the current replaced]
    #[arg(value_name = "N")]
    generation: Option<u64>,
}

impl Rollback {
    pub(super) fn run(self, global: &Global) -> Result<()> {
        let generation = global.connect()?.rollback(self.generation)?;
        global.report(&json!({ "generation": generation }), || {
            format!("rolled back to generation {generation}")
        })
    }
}

/// Remove old generations, and whatever only they needed
#[derive(clap::Args)]
pub(super) struct Gc {
    /// How many to keep, the current one included [default: keep_generations, or 10]
    #[arg(long, value_name = "N", value_parser = at_least_one)]
    keep: Option<NonZeroUsize>,
    /// Also delete the outputs of repositories that no longer exist
    #[arg(long)]
    orphaned_outputs: bool,
}

fn at_least_one(text: &str) -> Result<NonZeroUsize, &'static str> {
    text.parse().or(Err(
        "give a whole number from 1 up, since the current generation always stays",
    ))
}

impl Gc {
    pub(super) fn run(self, global: &Global) -> Result<()> {
        let repo = global.repo()?;
        let keep = match self.keep {
            Some(keep) => keep,
            None if repo.join(crate::config::FILE_NAME).exists() => {
                Config::load(&repo)?.keep_generations
            }
            None => Config::default().keep_generations,
        };
        // A running mount may have been started with another XDG_DATA_HOME.
        let mut directories = BTreeSet::from([dirs::data()?]);
        for mount in Registry::records()
            .iter()
            .filter(|mount| mount.repo == repo)
        {
            directories.insert(Registry::data_directory(mount)?);
        }
        let mut collector = Collector::new(keep.get(), self.orphaned_outputs);
        for data in &directories {
            collector.run(data, &repo)?;
        }
        let (generations, store) = (collector.generations, collector.store);
        let mut kept = Vec::new();
        for (repository, outputs) in &collector.orphaned_outputs {
            let (repository, outputs) = (repository.to_string_lossy(), outputs.to_string_lossy());
            progress::note(format_args!(
                "{repository} is gone, but its outputs were kept in {outputs}; `turnkey gc --orphaned-outputs` deletes them"
            ));
            kept.push(json!({ "repo": repository, "path": outputs }));
        }
        let report =
            json!({ "generations": generations, "store": store, "orphaned_outputs": kept });
        global.report(&report, || {
            let (entries, freed) = (store.entries, indicatif::HumanBytes(store.bytes));
            format!(
                "generations removed: {generations}\nstore entries removed: {entries} ({freed})"
            )
        })
    }
}
