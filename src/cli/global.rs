//! The options that every command takes, and the repository and mount that they stand for.

use std::fmt::Display;
use std::path::{Path, PathBuf};

use serde::Serialize;

use super::output;
use crate::config;
use crate::daemon::control::{self, BackendKind, Client, MountRecord, Registry};
use crate::error::{Error, Result};
use crate::sys::dirs::VIEW_VARIABLE;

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
        if let Some(repo) = &self.repo {
            return control::real_repo(repo);
        }
        let here = working_directory()?;
        if let Some(view) = control::view_around(&here) {
            return Ok(view.repo);
        }
        let records = Registry::records();
        let mounted = |dir: &Path| records.iter().any(|record| record.repo == dir);
        Ok(root_above(&here, mounted).to_owned())
    }

    /// The mounts that are meant: the one named, the one around the working directory, or else all
    /// those of the repository. Some may have died.
    pub(super) fn mounts(&self) -> Result<Vec<MountRecord>> {
        if let Some(point) = &self.mount {
            return Ok(vec![mount_at(point)?]);
        }
        let start = self
            .repo
            .as_deref()
            .map_or_else(working_directory, control::resolve)?;
        if let Some(view) = control::view_around(&start) {
            return Ok(vec![view]);
        }
        let repo = self.own_repo()?;
        let mut records = Registry::records();
        records.retain(|record| record.repo == repo);
        Ok(records)
    }

    /// The one mount that is meant, if there is any.
    pub(super) fn find_mount(&self) -> Result<Option<MountRecord>> {
        let mut records = self.mounts()?;
        let own = std::env::var_os(VIEW_VARIABLE).map(PathBuf::from);
        let rank = |record: &MountRecord| {
            let is_own = own.as_ref() == Some(&record.point);
            (record.alive, is_own, !record.transient, record.in_place)
        };
        let best = records.iter().map(rank).max();
        records.retain(|record| Some(rank(record)) == best);
        if records.len() > 1 {
            let message = format!("the repository has several mounts: {}", points(&records));
            return Err(Error::usage(message).hint("choose one with --mount"));
        }
        Ok(records.pop())
    }

    /// The one mount that is meant.
    pub(super) fn the_mount(&self) -> Result<MountRecord> {
        match self.find_mount()? {
            Some(record) => Ok(record),
            None => Err(unmounted(format!(
                "{} is not mounted",
                self.own_repo()?.display()
            ))),
        }
    }

    pub(super) fn connect(&self) -> Result<Client> {
        Client::connect(&self.the_mount()?)
    }
}

/// Where the user is. In a view made of links only the shell knows, and says so in `PWD`.
pub(super) fn working_directory() -> Result<PathBuf> {
    let real = control::resolve(Path::new("."))?;
    let in_links = |path: &PathBuf| {
        control::view_around(path).is_some_and(|view| view.backend == BackendKind::Links)
            && path.canonicalize().is_ok_and(|path| path == real)
    };
    let logical = std::env::var_os("PWD").map(PathBuf::from).filter(in_links);
    Ok(logical.unwrap_or(real))
}

pub(super) fn mount_at(point: &Path) -> Result<MountRecord> {
    let point = control::resolve(point)?;
    let message = || format!("you have no turnkey mount at {}", point.display());
    control::view_around(&point).ok_or_else(|| unmounted(message()))
}

fn unmounted(message: String) -> Error {
    let mut hint = "start a mount with `turnkey mount`".to_owned();
    let others = Registry::records();
    if !others.is_empty() {
        hint += &format!(", or give --mount one of {}", points(&others));
    }
    Error::failure(message).hint(hint)
}

fn points(records: &[MountRecord]) -> String {
    let points: Vec<_> = records.iter().map(|r| r.point.to_string_lossy()).collect();
    points.join(", ")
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
