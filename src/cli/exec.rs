//! `turnkey exec`.

use std::ffi::OsString;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};

use super::auto_mount::AutoMount;
use super::global::working_directory;
use super::mount::AccessFlags;
use super::wait::{self, HOLD_VARIABLE};
use super::{Global, detach, environment, progress, supervise};
use crate::daemon::control::{self, BackendKind, Client, MountRecord, Report, Request};
use crate::error::{Context, Result};
use crate::policy::{POLICY_VARIABLE, TIMEOUT_VARIABLE};
use crate::view::fuse::Cache;

/// The names of Buck2 and of its launcher.
const BUCK2_PROGRAMS: [&str; 3] = ["buck2", "buck", "buckle"];

/// Run a command once the cells are Settled, mounting them for that long if need be
///
/// In place the command runs where it is, and in a composed view at the matching place in root/.
/// The toolchain is first on PATH, the cells' directory is in TURNKEY_CELLS, and the mount point is
/// in TURNKEY_VIEW. A policy or a timeout that is given here, by flag or variable, is the whole
/// mount's until the command ends.
#[derive(clap::Args)]
pub(super) struct Exec {
    #[command(flatten)]
    access: AccessFlags,
    /// Start no update until the command ends; implied for Buck2
    #[arg(long)]
    hold: bool,
    /// Run the repository's steps first
    #[arg(long)]
    allow_steps: bool,
    /// What shows the view if there is no mount [default: fuse, or links without /dev/fuse]
    #[arg(long, ignore_case = true)]
    backend: Option<BackendKind>,
    /// What the kernel may cache if there is no mount [default: safe]
    #[arg(long, value_name = "MODE", ignore_case = true)]
    cache: Option<Cache>,
    /// The command and its arguments
    #[arg(value_name = "CMD", required = true, trailing_var_arg = true, value_hint = clap::ValueHint::CommandWithArguments)]
    command: Vec<OsString>,
}

impl Exec {
    pub(super) fn run(self, global: &Global) -> Result<ExitCode> {
        let begin = Request::Begin {
            access: self.access.or_variables()?,
            hold: self.holds(),
            inside: wait::enclosing_hold(),
        };
        let auto_mount = AutoMount {
            backend: self.backend,
            cache: self.cache,
            allow_steps: self.allow_steps,
        };
        let (record, mut client) = match auto_mount.attach(global)? {
            Ok(attached) => attached,
            Err(status) => return Ok(status),
        };
        let outcome = self.run_attached(&record, &mut client, &begin);
        // If this fails the mount has gone, and there is nothing left to undo.
        let _ = client.order(&Request::Detach);
        outcome
    }

    /// Buck2 mixes what it has cached with what it reads later, so a switch must wait for its build.
    fn holds(&self) -> bool {
        let program = Path::new(&self.command[0]).file_name().unwrap_or_default();
        self.hold || BUCK2_PROGRAMS.iter().any(|name| program == *name)
    }

    fn run_attached(
        &self,
        record: &MountRecord,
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

    fn command(&self, record: &MountRecord, report: &Report) -> Result<Command> {
        let mut command = Command::new(&self.command[0]);
        command.args(&self.command[1..]);
        if !record.in_place {
            let directory = matching_directory(record)?;
            command.current_dir(&directory).env("PWD", &directory);
        }
        let has_toolchain = report.cells.keys().any(|cell| cell.is_toolchain());
        command.envs(environment::variables(record, has_toolchain)?);
        command.env_remove(POLICY_VARIABLE);
        command.env_remove(TIMEOUT_VARIABLE);
        if self.holds() {
            command.env(HOLD_VARIABLE, std::process::id().to_string());
        }
        Ok(command)
    }
}

/// The place in a composed view's `root/` that matches the working directory.
fn matching_directory(record: &MountRecord) -> Result<PathBuf> {
    let root = record.placement().sources(&record.repo);
    let here = working_directory()?;
    let here = control::view_around(&here).map_or(here.clone(), |view| view.in_repo(&here));
    let inside = here.strip_prefix(&record.repo).unwrap_or(Path::new(""));
    let directory: PathBuf = root.components().chain(inside.components()).collect();
    let entered = directory.metadata();
    entered
        .context(|| format!("cannot enter {}", directory.display()))
        .map_err(|error| error.hint("`exclude` may hide it; run the command from elsewhere"))?;
    Ok(directory)
}
