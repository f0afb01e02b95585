//! The options that every command takes, and the repository and mount that they stand for.

use std::fmt::Display;
use std::path::{Path, PathBuf};

use serde::Serialize;

use super::output;
use crate::config;
use crate::control::{self, Record};
use crate::error::{Context, Error, Result};

#[derive(clap::Args)]
#[command(next_help_heading = "Global options")]
pub(super) struct Global {
    /// The mount to act on [default: found from the working directory]
    #[arg(long, global = true, value_name = "PATH")]
    pub(super) mount: Option<PathBuf>,
    /// The repository [default: found from the working directory]
    #[arg(long, global = true, value_name = "DIR")]
    pub(super) repo: Option<PathBuf>,
    /// Print results as JSON
    #[arg(long, global = true)]
    pub(super) json: bool,
    /// Log more, and twice for everything; RUST_LOG also works
    #[arg(short, long, global = true, action = clap::ArgAction::Count)]
    pub(super) verbose: u8,
}

impl Global {
    /// Prints a result: `value` under `--json`, and `text` otherwise.
    pub(super) fn report<T: Display>(
        &self,
        value: &impl Serialize,
        text: impl FnOnce() -> T,
    ) -> Result<()> {
        if self.json {
            output::json(value)
        } else {
            output::line(text())
        }
    }

    /// The real repository, never a path through a view.
    pub(super) fn repo(&self) -> Result<PathBuf> {
        match (&self.repo, &self.mount) {
            (None, Some(point)) => Ok(mount_at(point)?.repo),
            _ => self.own_repo(),
        }
    }

    /// The repository that `--repo` or the working directory gives, whatever `--mount` says.
    pub(super) fn own_repo(&self) -> Result<PathBuf> {
        let records = control::records()?;
        let start = control::resolve(self.repo.as_deref().unwrap_or(Path::new(".")))?;
        let start = match viewing(&records, &start) {
            Some(record) => record.in_repo(&start),
            None => start,
        };
        if self.repo.is_some() {
            let is_directory = start.metadata().map(|metadata| metadata.is_dir());
            let subject = || format!("cannot use {} as the repository", start.display());
            return match is_directory.context(subject) {
                Ok(true) => Ok(start),
                Ok(false) => Err(Error::failure("it is not a directory").about(subject())),
                Err(error) => Err(error),
            }
            .map_err(|error| error.into_usage().hint("give --repo the repository's root"));
        }
        let mounted = |dir: &Path| records.iter().any(|record| record.repo == dir);
        Ok(root_above(&start, mounted).to_owned())
    }

    /// The running mounts that are meant: the one named, the one around the working directory,
    /// or else all those of the repository.
    pub(super) fn mounts(&self) -> Result<Vec<Record>> {
        if let Some(point) = &self.mount {
            return Ok(vec![mount_at(point)?]);
        }
        let mut records = control::records()?;
        let start = control::resolve(self.repo.as_deref().unwrap_or(Path::new(".")))?;
        if let Some(record) = viewing(&records, &start) {
            return Ok(vec![record.clone()]);
        }
        let repo = self.own_repo()?;
        records.retain(|record| record.repo == repo);
        Ok(records)
    }
}

/// The mount whose view holds `path`.
fn viewing<'a>(records: &'a [Record], path: &Path) -> Option<&'a Record> {
    let around = records.iter().filter(|r| path.starts_with(&r.point));
    around.max_by_key(|record| record.point.as_os_str().len())
}

fn mount_at(point: &Path) -> Result<Record> {
    let point = control::resolve(point)?;
    let found = viewing(&control::records()?, &point).cloned();
    found.ok_or_else(|| {
        Error::failure(format!("you have no turnkey mount at {}", point.display()))
            .hint("start one with `turnkey mount MOUNTPOINT`")
    })
}

/// The repository around `start`. A `turnkey.toml` or a mount marks it more surely than a flake,
/// of which a monorepo may have many.
fn root_above(start: &Path, mounted: impl Fn(&Path) -> bool) -> &Path {
    let mut flake = None;
    for dir in start.ancestors() {
        if mounted(dir) || dir.join(config::FILE_NAME).exists() {
            return dir;
        }
        flake = flake.or(dir.join("flake.nix").exists().then_some(dir));
        if flake.is_some() && dir.join(".git").exists() {
            break;
        }
    }
    flake.unwrap_or(start)
}
