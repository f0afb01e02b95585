//! Finds the mount that `exec` or `env` is to use, or starts one.
//!
//! The mount that `exec` starts is *transient*: it ends with the last command that uses it.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, Stdio};

use clap::ValueEnum;

use super::global::mount_at;
use super::{Global, detach, progress};
use crate::config::Config;
use crate::daemon::control::{self, BackendKind, Client, MountRecord, Request};
use crate::daemon::{placement_at, placement_in_checkout};
use crate::error::{Context, Result};
use crate::policy::{POLICY_VARIABLE, TIMEOUT_VARIABLE};
use crate::sys::dirs;
use crate::sys::lock::{FileLock, LockMode};
use crate::view::Placement;
use crate::view::fuse::{self, Cache};

/// A mount, or the exit status of one that refused to start and has said why.
type Started<T> = Result<Result<T, ExitCode>>;

/// How to mount if there is no mount.
pub(super) struct AutoMount {
    pub(super) backend: Option<BackendKind>,
    pub(super) cache: Option<Cache>,
    pub(super) allow_steps: bool,
}

impl AutoMount {
    /// Connects to the mount that is meant, or to a new transient one.
    pub(super) fn attach(&self, global: &Global) -> Started<(MountRecord, Client)> {
        let mut ended = None;
        loop {
            // Keeps two commands from starting the same mount.
            let _lock;
            let record = if let Some(record) = running(global)? {
                record
            } else {
                let repo = global.own_repo()?;
                let placement = transient_placement(global, &repo)?;
                _lock = lock_views()?;
                match running_at(&placement.point) {
                    Some(record) => record,
                    None => return self.start_transient(&repo, &placement),
                }
            };
            match attach_to(&record) {
                // It was ending just as we found it. The next round finds another, or starts one.
                Err(_) if record.transient && ended.replace(record.pid) != Some(record.pid) => {
                    record.wait_for_end();
                }
                attached => return Ok(Ok((record, attached?))),
            }
        }
    }

    /// The mount that is meant, or a new one in place. Either stays until it is unmounted.
    pub(super) fn lasting(&self, global: &Global) -> Started<MountRecord> {
        if let Some(record) = running(global)?.filter(|record| !record.transient) {
            return Ok(Ok(record));
        }
        let repo = global.repo()?;
        let placement = placement_in_checkout(&repo)?;
        let _lock = lock_views()?;
        if let Some(record) = running_at(&placement.point) {
            let keep = || Client::connect(&record)?.order(&Request::Keep);
            if !record.transient || keep().is_ok() {
                return Ok(Ok(record));
            }
            record.wait_for_end();
        }
        match detach::start(&mut self.command(&repo, &placement)?)? {
            Ok(_daemon) => mount_at(&placement.point).map(Ok),
            Err(status) => Ok(Err(status)),
        }
    }

    fn start_transient(
        &self,
        repo: &Path,
        placement: &Placement,
    ) -> Started<(MountRecord, Client)> {
        let mut command = self.command(repo, placement)?;
        command.arg("--transient").stdin(Stdio::piped());
        // They are ours alone, and another `exec` may go on using the mount after us.
        command.env_remove(POLICY_VARIABLE);
        command.env_remove(TIMEOUT_VARIABLE);
        // The mount waits for us for as long as this holds its standard input open.
        let _daemon = match detach::start(&mut command)? {
            Ok(daemon) => daemon,
            Err(status) => return Ok(Err(status)),
        };
        let record = mount_at(&placement.point)?;
        attach_to(&record).map(|client| Ok((record, client)))
    }

    fn command(&self, repo: &Path, placement: &Placement) -> Result<Command> {
        let mut command = detach::own_program()?;
        command.args(["mount", "--detached", "--repo"]).arg(repo);
        if !placement.in_place {
            command.arg(&placement.point);
        }
        let falls_back = self.backend.is_none() && fuse::check_device().is_err();
        if falls_back {
            progress::note(
                "warning: cannot open /dev/fuse, so the view is made of links, \
                 and no policy applies to reads",
            );
        }
        if falls_back || self.backend == Some(BackendKind::Links) {
            command.arg("--backend=links");
        }
        if let Some(cache) = self.cache.and_then(|cache| cache.to_possible_value()) {
            command.args(["--cache", cache.get_name()]);
        }
        if self.allow_steps {
            command.arg("--allow-steps");
        }
        Ok(command)
    }
}

fn attach_to(record: &MountRecord) -> Result<Client> {
    let mut client = Client::connect(record)?;
    client.order(&Request::Attach).map(|()| client)
}

fn running(global: &Global) -> Result<Option<MountRecord>> {
    match &global.mount {
        Some(point) => Ok(running_at(&control::resolve(point)?)),
        None => Ok(global.find_mount()?.filter(|record| record.alive)),
    }
}

fn running_at(point: &Path) -> Option<MountRecord> {
    control::view_around(point).filter(|record| record.alive)
}

/// Where `exec` mounts. The place is the same each time, so that absolute paths, timestamps and
/// outputs stay valid from one run to the next.
fn transient_placement(global: &Global, repo: &Path) -> Result<Placement> {
    let in_place = Config::load(repo)?.in_place;
    let point = match &global.mount {
        Some(point) => control::resolve(point)?,
        None if in_place => return placement_in_checkout(repo),
        None => control::resolve(&views()?.join(dirs::key(repo)))?,
    };
    placement_at(repo, point)
}

/// Not in the cache, which people feel free to delete: a view holds the repository.
fn views() -> Result<PathBuf> {
    Ok(dirs::data()?.join("views"))
}

fn lock_views() -> Result<FileLock> {
    let views = views()?;
    let lock = || {
        fs::create_dir_all(&views)?;
        FileLock::acquire(File::open(&views)?, LockMode::Exclusive)
    };
    lock().context(|| format!("cannot lock {}", views.display()))
}
