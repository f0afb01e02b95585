//! `turnkey lock`.

use std::sync::atomic::AtomicBool;

use super::progress::Progress;
use super::{Global, output};
use crate::cell::source::{Job, RefLocker};
use crate::config::CellName;
use crate::config::Config;
use crate::error::Result;
use crate::sys::dirs;

/// Pin the refs of `git` cells in turnkey.lock
///
/// A ref that is already locked stays where it is, unless --update moves it. A running mount
/// follows the file.
#[derive(clap::Args)]
pub(super) struct Lock {
    /// Resolve the refs of these cells again, or of all cells
    #[arg(long, value_name = "CELL", num_args = 0..)]
    update: Option<Vec<CellName>>,
}

impl Lock {
    pub(super) fn run(self, global: &Global) -> Result<()> {
        let repo = global.repo()?;
        let config = Config::load(&repo)?;
        let progress = Progress::new();
        let job = Job {
            cancel: &AtomicBool::new(false),
            log: &|line| progress.set(line),
            skip: &[],
        };
        let cells = RefLocker::new(&repo, &dirs::cache()?).lock(
            &config.cells,
            self.update.as_deref(),
            job,
        )?;
        drop(progress);
        global.report(&serde_json::json!({ "cells": cells }), || {
            if cells.is_empty() {
                return "No cell follows a Git ref.".to_owned();
            }
            output::table(cells.iter().map(|(name, locked)| {
                let change = match &locked.previous {
                    None => "new".to_owned(),
                    Some(previous) if *previous == locked.commit => "unchanged".to_owned(),
                    Some(previous) => format!("was {previous:.12}"),
                };
                [
                    name.to_string(),
                    locked.reference.clone(),
                    locked.commit.to_string(),
                    change,
                ]
            }))
        })
    }
}
