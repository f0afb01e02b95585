//! The mount that `exec` uses: a running one, or one that lasts only as long as it is used.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, Stdio};

use super::global::mount_at;
use super::{Global, detach, progress};
use crate::config::Config;
use crate::daemon::control::{self, BackendKind, Client, Record, Request};
use crate::error::{Context, Result};
use crate::policy::{POLICY_VARIABLE, TIMEOUT_VARIABLE};
use crate::sys::dirs;
use crate::view::fuse;

/// How to mount if there is no mount.
pub(super) struct Transient {
    pub(super) backend: Option<BackendKind>,
    pub(super) allow_steps: bool,
}

impl Transient {
    /// Connects to the mount that is meant, or to a new one. If that refuses to start, it has said
    /// why, and this gives its exit status.
    pub(super) fn attach(&self, global: &Global) -> Result<Result<(Record, Client), ExitCode>> {
        let mut ended = None;
        loop {
            // Keeps two from starting the same mount.
            let _lock;
            let record = if let Some(record) = running(global)? {
                record
            } else {
                let (repo, point) = place(global)?;
                _lock = lock_views()?;
                match control::view_around(&point).filter(|record| record.alive) {
                    Some(record) => record,
                    None => return self.start(&repo, &point),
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

    fn start(&self, repo: &Path, point: &Path) -> Result<Result<(Record, Client), ExitCode>> {
        // The mount waits for us for as long as this holds its standard input open.
        let _daemon = match detach::start(&mut self.command(repo, point)?)? {
            Ok(daemon) => daemon,
            Err(status) => return Ok(Err(status)),
        };
        let record = mount_at(point)?;
        attach_to(&record).map(|client| Ok((record, client)))
    }

    fn command(&self, repo: &Path, point: &Path) -> Result<Command> {
        let falls_back = self.backend.is_none() && fuse::check_device().is_err();
        if falls_back {
            progress::note(
                "warning: cannot open /dev/fuse, so the view is made of links, \
                 and no policy applies to reads",
            );
        }
        let links = falls_back || self.backend == Some(BackendKind::Links);
        let mut command = detach::own_program()?;
        command.args(["mount", "--detached", "--transient", "--repo"]);
        command.args([repo, point]).stdin(Stdio::piped());
        command.args(links.then_some("--backend=links"));
        command.args(self.allow_steps.then_some("--allow-steps"));
        // They are ours alone, and another `exec` may go on using the mount after us.
        command.env_remove(POLICY_VARIABLE);
        command.env_remove(TIMEOUT_VARIABLE);
        Ok(command)
    }
}

fn attach_to(record: &Record) -> Result<Client> {
    let mut client = Client::connect(record)?;
    client.order(&Request::Attach).map(|()| client)
}

fn running(global: &Global) -> Result<Option<Record>> {
    let found = match &global.mount {
        Some(point) => control::view_around(&control::resolve(point)?),
        None => global.find_mount()?,
    };
    Ok(found.filter(|record| record.alive))
}

/// The repository, and where to mount it. The place is the same each time, so that absolute
/// paths, timestamps and outputs stay valid from one run to the next.
fn place(global: &Global) -> Result<(PathBuf, PathBuf)> {
    let repo = global.own_repo()?;
    Config::load(&repo)?;
    let own = views()?.join(dirs::key(&repo));
    let point = control::resolve(global.mount.as_ref().unwrap_or(&own))?;
    Ok((repo, point))
}

/// Not in the cache, which people feel free to delete: a view holds the repository.
fn views() -> Result<PathBuf> {
    Ok(dirs::data()?.join("views"))
}

fn lock_views() -> Result<File> {
    let views = views()?;
    let lock = || {
        fs::create_dir_all(&views)?;
        let directory = File::open(&views)?;
        directory.lock().map(|()| directory)
    };
    lock().context(|| format!("cannot lock {}", views.display()))
}
