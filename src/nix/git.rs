//! What Git says about a flake's files. Nix sees only those that it tracks.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::error::{Context, Error, Result};
use crate::sys::programs;

/// The Git work tree that a repository lies in.
#[derive(Debug, Clone)]
pub(crate) struct WorkTree {
    top: PathBuf,
}

impl WorkTree {
    /// Searches upward, as Nix does.
    pub(crate) fn around(repo: &Path) -> Option<Self> {
        let top = repo.ancestors().find(|dir| dir.join(".git").exists())?;
        Some(Self {
            top: top.to_owned(),
        })
    }

    /// The file that lists what is tracked.
    pub(crate) fn index(&self) -> PathBuf {
        let dot_git = self.top.join(".git");
        // In a linked work tree or a submodule, it is a file that names the directory.
        let named = std::fs::read(&dot_git).ok().and_then(|text| {
            let path = text.strip_prefix(b"gitdir: ")?.trim_ascii_end();
            self.top.join(OsStr::from_bytes(path)).canonicalize().ok()
        });
        named.unwrap_or(dot_git).join("index")
    }

    /// The tracked files at or below `paths`. All paths are absolute.
    pub(crate) fn tracked(&self, paths: &[PathBuf]) -> Result<BTreeSet<PathBuf>> {
        self.list(&["--cached"], paths)
    }

    /// The ignored files and directories below `directories`.
    pub(crate) fn ignored(&self, directories: &[PathBuf]) -> Result<BTreeSet<PathBuf>> {
        self.list(
            &["--others", "--ignored", "--exclude-standard", "--directory"],
            directories,
        )
    }

    fn list(&self, options: &[&str], paths: &[PathBuf]) -> Result<BTreeSet<PathBuf>> {
        let inside: Vec<_> = paths
            .iter()
            .filter(|path| path.starts_with(&self.top))
            .collect();
        if inside.is_empty() {
            return Ok(BTreeSet::new());
        }
        let mut git = programs::command("git")?;
        git.current_dir(&self.top);
        git.args([
            "--literal-pathspecs",
            "-c",
            "core.fsmonitor=false",
            "ls-files",
            "-z",
        ]);
        let output = git
            .args(options)
            .arg("--")
            .args(inside)
            .output()
            .context(|| "cannot run git")?;
        if !output.status.success() {
            return Err(Error::failure(
                String::from_utf8_lossy(&output.stderr).trim_end(),
            ));
        }
        let names = output
            .stdout
            .split(|&byte| byte == 0)
            .filter(|name| !name.is_empty());
        Ok(names
            .map(|name| self.top.join(OsStr::from_bytes(name)))
            .collect())
    }
}
