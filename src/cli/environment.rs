//! The variables that let programs find a mount. `exec` sets them, and `env` prints them.

use std::env;
use std::ffi::OsString;

use super::global::working_directory;
use super::progress;
use crate::cell::lockfile::{self, Places};
use crate::config::Config;
use crate::daemon::control::MountRecord;
use crate::error::{Error, Result};
use crate::sys::dirs::VIEW_VARIABLE;
use crate::view::checkout;

const CELLS_VARIABLE: &str = "TURNKEY_CELLS";

/// The variables for a program that uses the mount of `record`. This never looks into the mount,
/// so it never waits for a build.
///
/// A toolchain that cannot be put on `PATH` is an error only if the mount `has_toolchain`.
pub(super) fn variables(
    record: &MountRecord,
    has_toolchain: bool,
) -> Result<Vec<(String, OsString)>> {
    let placement = record.placement();
    if placement.in_place {
        for warning in checkout::warnings(&record.repo) {
            progress::note(format_args!("warning: {warning}"));
        }
    }
    let mut variables = vec![
        (VIEW_VARIABLE.to_owned(), placement.point.clone().into()),
        (CELLS_VARIABLE.to_owned(), placement.cells().into()),
    ];

    let mut path = Vec::new();
    // The mount reports a broken configuration, and `env` must not fail a prompt because of it.
    if let Ok(config) = Config::load(&record.repo) {
        let here = working_directory().unwrap_or_default();
        let tools = lockfile::environment(&config, &places(record), &here)?;
        path = tools.path;
        for (name, value) in tools.variables {
            variables.push((name.to_owned(), value));
        }
    }
    let is_needed = has_toolchain || !path.is_empty();
    path.push(placement.bin());
    let inherited = env::var_os("PATH").unwrap_or_else(|| "/usr/bin:/bin".into());
    // `.envrc` is loaded again and again, and `PATH` must not grow with it.
    let others: Vec<_> = env::split_paths(&inherited)
        .filter(|dir| !path.contains(dir))
        .collect();
    path.extend(others);
    match env::join_paths(path) {
        Ok(path) => variables.push(("PATH".to_owned(), path)),
        Err(_) if is_needed => {
            let message = format!(
                "{} cannot be on PATH: it has a colon",
                placement.bin().display()
            );
            return Err(Error::usage(message).hint("choose a mount point without one"));
        }
        Err(_) => {}
    }
    Ok(variables)
}

pub(super) fn places(record: &MountRecord) -> Places {
    let placement = record.placement();
    Places {
        repo: record.repo.clone(),
        sources: placement.sources(&record.repo),
        cells: placement.cells(),
        point: placement.point,
    }
}
