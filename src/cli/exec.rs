//! `turnkey exec`.

use std::env;
use std::ffi::OsString;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};

use super::global::working_directory;
use super::mount::AccessFlags;
use super::transient::Transient;
use super::wait::{self, HOLD_VARIABLE};
use super::{Global, detach, progress, supervise};
use crate::daemon::control::{self, BackendKind, Client, Record, Report, Request};
use crate::error::{Context, Error, Result};
use crate::policy::{POLICY_VARIABLE, TIMEOUT_VARIABLE};
use crate::sys::dirs::VIEW_VARIABLE;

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

impl Exec {
    pub(super) fn run(self, global: &Global) -> Result<ExitCode> {
        let begin = Request::Begin {
            access: self.access.or_variables()?,
            hold: self.hold,
            inside: wait::enclosing_hold(),
        };
        let transient = Transient {
            backend: self.backend,
            allow_steps: self.allow_steps,
        };
        let (record, mut client) = match transient.attach(global)? {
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
                let program = &self.command[0];
                progress::note(format_args!("error: cannot run {program:?}: {error}"));
                match error.kind() {
                    ErrorKind::NotFound => ExitCode::from(127),
                    _ => ExitCode::from(126),
                }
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
        let path = std::iter::once(bin.clone()).chain(env::split_paths(&inherited));
        match env::join_paths(path) {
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
