//! `turnkey exec`.

use std::env;
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, Stdio};

use super::global::{VIEW_VARIABLE, working_directory};
use super::mount::AccessFlags;
use super::wait::{self, HOLD_VARIABLE};
use super::{Global, detach, progress, supervise};
use crate::config::Config;
use crate::control::{self, BackendKind, Client, Record, Report, Request};
use crate::error::{Context, Error, Result};
use crate::policy::{POLICY_VARIABLE, TIMEOUT_VARIABLE};
use crate::{dirs, fuse};

/// A transient mount may be ending just as we find it, and the next try then starts another.
const ATTEMPTS: usize = 5;

/// Run a command in the view once it is Settled, mounting it for that long if need be
///
/// The command runs at the matching place in root/, with bin/ first on PATH and the view's path in
/// TURNKEY_VIEW. A policy or a timeout that is given here, by flag or variable, is the whole
/// mount's until the command ends.
#[derive(clap::Args)]
pub(super) struct Exec {
    #[command(flatten)]
    access: AccessFlags,
    /// Start no update until the command ends
    #[arg(long)]
    hold: bool,
    /// Run the repository's steps first
    #[arg(long)]
    allow_steps: bool,
    /// What shows the view if there is no mount [default: fuse, or links without /dev/fuse]
    #[arg(long, ignore_case = true)]
    backend: Option<BackendKind>,
    /// The command and its arguments
    #[arg(value_name = "CMD", required = true, trailing_var_arg = true, value_hint = clap::ValueHint::CommandWithArguments)]
    command: Vec<OsString>,
}

/// A step that may instead end with another process's exit status, its message already given.
type Step<T> = Result<Result<T, ExitCode>>;

impl Exec {
    pub(super) fn run(self, global: &Global) -> Result<ExitCode> {
        let begin = Request::Begin {
            access: self.access.or_variables()?,
            hold: self.hold,
            inside: wait::enclosing_hold(),
        };
        let (record, mut client) = match self.attach(global)? {
            Ok(attached) => attached,
            Err(status) => return Ok(status),
        };
        let outcome = self.run_attached(&record, &mut client, &begin);
        // If this fails the mount has gone, and there is nothing left to undo.
        let _ = client.order(&Request::Detach);
        outcome
    }

    fn run_attached(
        &self,
        record: &Record,
        client: &mut Client,
        begin: &Request,
    ) -> Result<ExitCode> {
        if self.allow_steps && client.status()?.steps_off {
            let mut steps = detach::own_program()?;
            steps
                .arg("run")
                .arg("--repo")
                .arg(&record.repo)
                .stdout(std::io::stderr());
            let status = steps.status().context(|| "cannot run the steps")?;
            if !status.success() {
                return Ok(supervise::exit_code(status));
            }
        }
        let before = wait::follow(client, begin, None)?;
        before.check()?;
        let status = match supervise::run(&mut self.command(record, &before)?) {
            Ok(status) => supervise::exit_code(status),
            Err(error) => {
                progress::note(format_args!(
                    "error: cannot run {:?}: {error}",
                    self.command[0]
                ));
                ExitCode::from(if error.kind() == ErrorKind::NotFound {
                    127
                } else {
                    126
                })
            }
        };
        match client.status() {
            Ok(after) if after.generation == before.generation => {}
            Ok(after) => progress::note(format_args!(
                "warning: the generation changed from {} to {} while the command ran\n\
                 hint: `exec --hold` keeps updates back",
                before.generation, after.generation
            )),
            Err(_) => progress::note("warning: the mount stopped while the command ran"),
        }
        Ok(status)
    }

    /// Connects to the mount that is meant, or to a new transient one.
    fn attach(&self, global: &Global) -> Step<(Record, Client)> {
        let mut attempt = 0;
        loop {
            attempt += 1;
            // Both last until we have attached: the lock that keeps two from starting the same
            // mount, and the pipe that keeps a new mount from ending.
            let (_lock, _daemon);
            let record = match running(global)? {
                Some(record) => record,
                None => {
                    let (repo, point) = transient_place(global)?;
                    _lock = lock_views()?;
                    if control::view_around(&point).is_none_or(|record| !record.alive) {
                        _daemon = match detach::start(&mut self.mount_command(&repo, &point)?)? {
                            Ok(daemon) => daemon,
                            Err(status) => return Ok(Err(status)),
                        };
                    }
                    match control::view_around(&point) {
                        None if attempt < ATTEMPTS => continue,
                        _ => super::global::mount_at(&point)?,
                    }
                }
            };
            let attached = Client::connect(&record)
                .and_then(|mut client| client.order(&Request::Attach).map(|()| client));
            match attached {
                Err(_) if record.transient && attempt < ATTEMPTS => {}
                attached => return Ok(Ok((record, attached?))),
            }
        }
    }

    fn mount_command(&self, repo: &Path, point: &Path) -> Result<Command> {
        let links = match self.backend {
            Some(backend) => backend == BackendKind::Links,
            None => fuse::check_device()
                .inspect_err(|_| progress::note("warning: cannot open /dev/fuse, so the view is made of links, and no policy applies to reads"))
                .is_err(),
        };
        let mut command = detach::own_program()?;
        command
            .args(["mount", "--detached", "--transient", "--repo"])
            .args([repo, point]);
        command.args(links.then_some("--backend=links"));
        command.args(self.allow_steps.then_some("--allow-steps"));
        // They are ours alone, and another `exec` may go on using the mount after us.
        command
            .env_remove(POLICY_VARIABLE)
            .env_remove(TIMEOUT_VARIABLE);
        command.stdin(Stdio::piped());
        Ok(command)
    }

    fn command(&self, record: &Record, report: &Report) -> Result<Command> {
        let root = record.point.join("root");
        let here = working_directory()?;
        let here = control::view_around(&here).map_or(here.clone(), |view| view.in_repo(&here));
        let inside = here.strip_prefix(&record.repo).unwrap_or(Path::new(""));
        let directory: PathBuf = root.components().chain(inside.components()).collect();
        let entered = directory.metadata();
        let entered = entered.context(|| format!("cannot enter {}", directory.display()));
        entered
            .map_err(|error| error.hint("`exclude` may hide it; run the command from elsewhere"))?;

        let mut command = Command::new(&self.command[0]);
        command.args(&self.command[1..]).current_dir(&directory);
        command
            .env("PWD", &directory)
            .env(VIEW_VARIABLE, &record.point);
        command
            .env_remove(POLICY_VARIABLE)
            .env_remove(TIMEOUT_VARIABLE);
        if self.hold {
            command.env(HOLD_VARIABLE, std::process::id().to_string());
        }
        let bin = record.point.join("bin");
        let inherited = env::var_os("PATH").unwrap_or_else(|| "/usr/bin:/bin".into());
        match env::join_paths(
            [bin.clone()]
                .into_iter()
                .chain(env::split_paths(&inherited)),
        ) {
            Ok(path) => drop(command.env("PATH", path)),
            Err(_) if report.cells.keys().any(|cell| cell.is_toolchain()) => {
                let message = format!("{} cannot be on PATH: it has a colon", bin.display());
                return Err(Error::usage(message).hint("choose a mount point without one"));
            }
            Err(_) => {}
        }
        Ok(command)
    }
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
fn transient_place(global: &Global) -> Result<(PathBuf, PathBuf)> {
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
