//! Finds Nix, Git and `fusermount3`, even under the bare `PATH` of a service.
//!
//! The Nix package needs no wrapper script because of this module. A wrapper's shell would `stat`
//! the working directory, which blocks inside a cell that is building, and its variables would
//! reach the commands that `exec` runs.

use std::env;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use super::mounts;
use crate::error::{Error, Result};

const USER_PROFILES: [&str; 2] = [".nix-profile/bin", ".local/state/nix/profile/bin"];
const SYSTEM_PROFILES: [&str; 6] = [
    "/run/wrappers/bin",
    "/nix/var/nix/profiles/default/bin",
    "/run/current-system/sw/bin",
    "/usr/local/bin",
    "/usr/bin",
    "/bin",
];

/// The directories of the Nix and Git that a package brings along, set when it is compiled. They
/// come last, so that the user's own are preferred.
const PACKAGED_PATH: Option<&str> = option_env!("TURNKEY_PACKAGED_PATH");

/// Names the mount helper, for the `fuser` crate and for us.
const FUSERMOUNT_VARIABLE: &str = "FUSERMOUNT_PATH";

/// What says where a Git repository is. A hook or `git rebase --exec` sets them for its own.
const REPOSITORY_VARIABLES: [&str; 12] = [
    "GIT_ALTERNATE_OBJECT_DIRECTORIES",
    "GIT_COMMON_DIR",
    "GIT_CONFIG",
    "GIT_DIR",
    "GIT_GRAFT_FILE",
    "GIT_INDEX_FILE",
    "GIT_NAMESPACE",
    "GIT_OBJECT_DIRECTORY",
    "GIT_PREFIX",
    "GIT_QUARANTINE_PATH",
    "GIT_SHALLOW_FILE",
    "GIT_WORK_TREE",
];

/// A command for the program `name`, whose own children are found in the same way.
pub(crate) fn command(name: &str) -> Result<Command> {
    let mut command = Command::new(find(name)?);
    command.env("PATH", env::join_paths(search_path()).unwrap_or_default());
    command.stdin(Stdio::null());
    for variable in REPOSITORY_VARIABLES {
        command.env_remove(variable);
    }
    Ok(command)
}

pub(crate) fn find(name: &str) -> Result<PathBuf> {
    let mut candidates = search_path().into_iter().map(|dir| dir.join(name));
    candidates.find(|file| file.is_file()).ok_or_else(|| {
        let package = match name {
            "git" => "Git",
            _ => "Nix (https://nixos.org/download)",
        };
        Error::failure(format!(
            "cannot find `{name}` on PATH or in the usual profiles"
        ))
        .hint(format!(
            "install {package}; a running mount then needs `turnkey refresh`"
        ))
    })
}

/// The mount helper that `FUSERMOUNT_PATH` names, or else the first that is setuid root. One from
/// the Nix store may come earlier on `PATH`, and cannot mount.
pub(crate) fn fusermount() -> Option<PathBuf> {
    if let Some(named) = env::var_os(FUSERMOUNT_VARIABLE) {
        return Some(named.into());
    }
    let directories = search_path();
    ["fusermount3", "fusermount"]
        .iter()
        .flat_map(|name| directories.iter().map(move |dir| dir.join(name)))
        .find(|file| is_setuid_root(file))
}

/// Makes `fuser` use [`fusermount`]. It takes its helper from the environment only.
///
/// # Safety
///
/// The process must have no other thread.
pub(crate) unsafe fn export_fusermount() {
    if let Some(helper) = fusermount() {
        // SAFETY: the caller promises that no other thread can be reading the environment.
        unsafe { env::set_var(FUSERMOUNT_VARIABLE, helper) };
    }
}

pub(crate) fn is_setuid_root(file: &Path) -> bool {
    file.metadata()
        .is_ok_and(|found| found.uid() == 0 && found.mode() & libc::S_ISUID != 0)
}

fn search_path() -> Vec<PathBuf> {
    let mut path: Vec<PathBuf> =
        env::split_paths(&env::var_os("PATH").unwrap_or_default()).collect();
    if let Some(home) = env::home_dir() {
        path.extend(USER_PROFILES.map(|profile| home.join(profile)));
    }
    if let Some(user) = env::var_os("USER") {
        path.push(Path::new("/etc/profiles/per-user").join(user).join("bin"));
    }
    path.extend(SYSTEM_PROFILES.map(PathBuf::from));
    path.extend(PACKAGED_PATH.into_iter().flat_map(env::split_paths));
    // Looking into a cell could wait for the very update that needs the program.
    let mounted = mounts::turnkey_directories();
    path.retain(|dir| {
        let has_colon = dir.as_os_str().as_encoded_bytes().contains(&b':');
        let may_be_in_a_cell = mounted.iter().any(|point| dir.starts_with(point))
            || dir.ends_with("node_modules/.bin");
        dir.is_absolute() && !has_colon && !may_be_in_a_cell
    });
    path
}
