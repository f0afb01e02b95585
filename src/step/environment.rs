//! A step's environment variables.

use std::collections::BTreeMap;
use std::env;
use std::ffi::OsString;
use std::path::Path;

use crate::config::CellName;
use crate::config::Step;
use crate::sys::dirs;

const INHERITED: [&str; 4] = ["PATH", "HOME", "USER", "LANG"];

pub(super) type Variables = BTreeMap<String, OsString>;

/// The variables that go into the fingerprint.
pub(super) fn of(step: &Step) -> Variables {
    let inherit = |name: &&str| {
        let value = env::var_os(name)?;
        Some((
            name.to_string(),
            if *name == "PATH" {
                without_view(value)
            } else {
                value
            },
        ))
    };
    let own = step
        .env
        .iter()
        .map(|(name, value)| (name.clone(), value.into()));
    INHERITED.iter().filter_map(inherit).chain(own).collect()
}

/// Takes away the `bin/` that `turnkey exec` puts in front, so that it makes no step run again.
fn without_view(path: OsString) -> OsString {
    let Some(view) = env::var_os(dirs::VIEW_VARIABLE) else {
        return path;
    };
    let bin = Path::new(&view).join("bin");
    env::join_paths(env::split_paths(&path).filter(|dir| *dir != bin)).unwrap_or(path)
}

/// Those, and the places that are the same each time that this step runs.
pub(super) fn complete(step: &Step, view: &Path, temporary: &Path) -> Variables {
    let mut variables = of(step);
    variables.entry("TMPDIR".into()).or_insert(temporary.into());
    if step.cells.iter().any(CellName::is_toolchain) {
        let mut path = view.join("bin").into_os_string();
        if let Some(rest) = variables.get("PATH").filter(|rest| !rest.is_empty()) {
            path.extend([":".as_ref(), rest.as_os_str()]);
        }
        variables.insert("PATH".into(), path);
    }
    variables
}
