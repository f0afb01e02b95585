//! A step's environment variables. Only a few are inherited, because a change to any of them runs
//! the step again.

use std::collections::BTreeMap;
use std::env;
use std::ffi::OsString;
use std::path::Path;

use crate::config::{CellName, Step};
use crate::sys::dirs;

const INHERITED: [&str; 4] = ["PATH", "HOME", "USER", "LANG"];
const CELLS_VARIABLE: &str = "TURNKEY_CELLS";

pub(super) type Variables = BTreeMap<String, OsString>;

/// The variables that go into the step's record.
pub(super) fn recorded(step: &Step) -> Variables {
    let mut variables = Variables::new();
    for name in INHERITED {
        if let Some(value) = env::var_os(name) {
            variables.insert(name.to_owned(), value);
        }
    }
    if let Some(path) = variables.get_mut("PATH") {
        remove_mount_from(path);
    }
    for (name, value) in &step.env {
        variables.insert(name.clone(), value.into());
    }
    variables
}

/// Takes away the directories that `turnkey exec` and `turnkey env` add to the `PATH`. They would
/// make every step run again, and looking into them could wait for the step itself.
fn remove_mount_from(path: &mut OsString) {
    let Some(mount_point) = env::var_os(dirs::VIEW_VARIABLE).filter(|value| !value.is_empty())
    else {
        return;
    };
    let sources = Path::new(&mount_point).join("root");
    let is_added =
        |directory: &Path| directory.starts_with(&mount_point) && !directory.starts_with(&sources);
    let kept = env::split_paths(path).filter(|directory| !is_added(directory));
    if let Ok(kept) = env::join_paths(kept) {
        *path = kept;
    }
}

/// All the variables of a run: the recorded ones, and the paths that are the same for every run.
pub(super) fn complete(step: &Step, view: &Path, temporary: &Path) -> Variables {
    let mut variables = recorded(step);
    variables.entry("TMPDIR".into()).or_insert(temporary.into());
    variables
        .entry(CELLS_VARIABLE.into())
        .or_insert(view.join("external").into());
    if step.cells.iter().any(CellName::is_toolchain) {
        let mut path = view.join("bin").into_os_string();
        if let Some(rest) = variables.get("PATH").filter(|rest| !rest.is_empty()) {
            path.push(":");
            path.push(rest);
        }
        variables.insert("PATH".into(), path);
    }
    variables
}
