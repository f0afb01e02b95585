//! Finds Nix and Git, even under the bare `PATH` of a service.

use std::env;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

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
    // A view's `bin/` may be on the PATH, and looking into it would wait for this very update.
    let in_view = |dir: &Path| {
        dir.ends_with("bin")
            && dir.with_file_name("external").is_dir()
            && dir.with_file_name("root").is_dir()
    };
    path.retain(|dir| {
        dir.is_absolute() && !dir.as_os_str().as_encoded_bytes().contains(&b':') && !in_view(dir)
    });
    path
}
