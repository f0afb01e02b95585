//! Finds the top of a repository, and the files in it that `init` cares about.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::config;
use crate::sys::process::{self, Limits};
use crate::sys::walk::Walk;
use crate::sys::{mounts, programs};

const GIT_TIMEOUT: Duration = Duration::from_secs(60);

/// A lockfile below one of these belongs to a dependency, a build or a test case.
const FOREIGN_DIRECTORIES: [&str; 8] = [
    "__fixtures__",
    "buck-out",
    "fixtures",
    "node_modules",
    "site-packages",
    "target",
    "testdata",
    "vendor",
];

/// The nearest directory with a `turnkey.toml` or a `.git`, or else `start`.
pub(super) fn repository_around(start: &Path) -> &Path {
    // A home directory that is kept in Git is not the project.
    let home = std::env::home_dir();
    let mut candidates = start
        .ancestors()
        .take_while(|above| Some(*above) != home.as_deref());
    let is_top = |directory: &&Path| {
        directory.join(config::FILE_NAME).exists() || directory.join(".git").exists()
    };
    candidates.find(is_top).unwrap_or(start)
}

/// The names of the project's own files in each directory, by its path from the top.
pub(super) fn own_files(repo: &Path) -> BTreeMap<PathBuf, BTreeSet<String>> {
    let listed = files_in_git(repo);
    // A library's lockfile is often ignored by Git, so the top is always read from the disk.
    let mut paths = files_on_disk(repo, listed.is_none());
    paths.extend(listed.unwrap_or_default());
    let mut directories = BTreeMap::<_, BTreeSet<_>>::new();
    for path in paths {
        if let (Some(directory), Some(name)) = (path.parent(), path.file_name())
            && path.to_str().is_some()
            && !directory.iter().any(is_foreign)
        {
            let names = directories.entry(directory.to_owned()).or_default();
            names.insert(name.to_string_lossy().into_owned());
        }
    }
    directories
}

fn is_foreign(name: &OsStr) -> bool {
    name.as_bytes().starts_with(b".") || FOREIGN_DIRECTORIES.iter().any(|known| name == *known)
}

/// What Git tracks or would track. `None` outside Git.
fn files_in_git(repo: &Path) -> Option<Vec<PathBuf>> {
    if !repo.join(".git").exists() {
        return None;
    }
    let mut git = programs::command("git").ok()?;
    git.args([
        "ls-files",
        "-z",
        "--cached",
        "--others",
        "--exclude-standard",
    ]);
    let output = process::output(git.current_dir(repo), Limits::idle(GIT_TIMEOUT)).ok()?;
    let paths = output.stdout.split(|&byte| byte == 0);
    let paths = paths.map(|path| PathBuf::from(OsStr::from_bytes(path)));
    output.status.success().then(|| paths.collect())
}

fn files_on_disk(repo: &Path, recursive: bool) -> Vec<PathBuf> {
    let mut mounted = mounts::turnkey_directories();
    mounted.retain(|point| !repo.starts_with(point));
    let mut walk = Walk::new(repo).excluding(&mounted);
    let mut files = Vec::new();
    while let Some(entry) = walk.next() {
        // A directory that cannot be read has no lockfile that could be used.
        let Ok(entry) = entry else { continue };
        if !entry.file_type.is_dir() {
            files.push(entry.relative().to_owned());
        } else if !recursive || entry.path.file_name().is_some_and(is_foreign) {
            walk.skip_contents();
        }
    }
    files
}
