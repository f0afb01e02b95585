//! `turnkey tool`, which the wrappers for Cargo, Go, npm and uv call.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::process::ExitCode;

use super::wait::{self, enclosing_hold};
use super::{Global, environment, progress, supervise};
use crate::cell::lockfile::{self, Action};
use crate::config::{CellName, Config};
use crate::daemon::control::{self, Client, MountRecord, Request};
use crate::error::{Context, Error, Result};

/// Run a package manager so that it uses its lockfile's cell
#[derive(clap::Args)]
#[command(hide = true)]
pub(super) struct Tool {
    /// The package manager
    program: String,
    /// Its arguments
    #[arg(last = true)]
    arguments: Vec<OsString>,
}

impl Tool {
    pub(super) fn run(self, global: &Global) -> Result<ExitCode> {
        let Self { program, arguments } = self;
        let record = global.mount.as_deref().and_then(control::view_around);
        let Some(record) = record.filter(|record| record.alive) else {
            progress::note(format_args!(
                "warning: the cells are not mounted, so `{program}` runs without them\n\
                 hint: `eval \"$(turnkey env)\"` mounts them again"
            ));
            let error = lockfile::unwrapped(&program, &arguments)?.exec();
            return Err(Error::io(format!("cannot run {program}"), error));
        };
        let config = Config::load(&record.repo)?;
        let places = environment::places(&record);
        let wait = |cell: &CellName| wait_for(cell, &record);
        match lockfile::wrap(&program, &arguments, &config, &places, &wait)? {
            (Action::RunAndWait(mut command), Some(cell)) => {
                let status = supervise::run(&mut command);
                let status = status.context(|| format!("cannot run {program}"))?;
                if status.success() {
                    wait(&cell)?;
                }
                Ok(supervise::exit_code(status))
            }
            (Action::Run(mut command) | Action::RunAndWait(mut command), _) => {
                Err(Error::io(format!("cannot run {program}"), command.exec()))
            }
        }
    }
}

/// Waits for every earlier change. A failure of another cell is not this command's concern.
fn wait_for(cell: &CellName, record: &MountRecord) -> Result<()> {
    let request = Request::Wait {
        inside: enclosing_hold(),
    };
    let report = wait::follow(&mut Client::connect(record)?, &request, None)?;
    match report
        .cells
        .get(cell)
        .and_then(|status| status.error.as_ref())
    {
        Some(error) => Err(Error::failure(format!("the cell `{cell}` failed: {error}"))),
        None => Ok(()),
    }
}
