//! Where Nix should read the repository's flake from.

use std::fs;
use std::path::{Path, PathBuf};

use super::process::Tool;
use super::{Nix, WorkTree};
use crate::error::{Context, Result};

/// The oldest Nix that is known to cope with any path to a Git repository.
const ANY_PATH_SINCE: [u32; 2] = [2, 26];

/// The repository itself, or a copy of it.
pub(crate) struct Flake {
    directory: PathBuf,
    is_copy: bool,
}

impl Flake {
    /// Nix runs here, so that no path has to be spelled as a URL.
    pub(super) fn directory(&self) -> &Path {
        &self.directory
    }

    pub(super) fn installable(&self, installable: &str) -> String {
        match self.is_copy && (installable == "." || installable.starts_with(".#")) {
            true => format!("path:{installable}"),
            false => installable.to_owned(),
        }
    }
}

impl Nix {
    /// The flake, copied into the directory that `scratch` gives if Nix cannot read it in place:
    /// outside Git it would copy the views in `skip`, and old versions choke on unusual paths.
    pub(crate) async fn flake(
        &self,
        skip: &[PathBuf],
        scratch: impl FnOnce() -> Result<PathBuf>,
    ) -> Result<Flake> {
        let repo = self.repo.to_path_buf();
        let git = WorkTree::around(&repo);
        let usual = |byte: &u8| byte.is_ascii_alphanumeric() || b"/._-~+".contains(byte);
        let is_copy = match git {
            None => skip.iter().any(|path| path.starts_with(&repo)),
            Some(_) => {
                !repo.as_os_str().as_encoded_bytes().iter().all(usual)
                    && self.version().await?[..] < ANY_PATH_SINCE[..]
            }
        };
        if !is_copy {
            return Ok(Flake {
                directory: repo,
                is_copy,
            });
        }
        let (directory, skip) = (scratch()?.join("source"), skip.to_vec());
        let copying = tokio::task::spawn_blocking(move || {
            let copied = match git {
                Some(git) => git
                    .tracked(std::slice::from_ref(&repo))?
                    .iter()
                    .try_for_each(|file| copy_tracked(&repo, file, &directory)),
                None => copy(&repo, &directory, &skip),
            };
            copied.context(|| format!("cannot copy {} for Nix", repo.display()))?;
            Ok(Flake { directory, is_copy })
        });
        copying.await.context(|| "cannot copy the flake")?
    }

    async fn version(&self) -> Result<Vec<u32>> {
        let mut command = self.command(Tool::Nix)?;
        command.arg("--version");
        let text = String::from_utf8_lossy(&self.run(Tool::Nix, command).await?).into_owned();
        let number = text.split_whitespace().last().unwrap_or_default();
        Ok(number
            .split('.')
            .map_while(|part| part.parse().ok())
            .collect())
    }
}

fn copy_tracked(repo: &Path, file: &Path, to: &Path) -> std::io::Result<()> {
    let to = to.join(file.strip_prefix(repo).unwrap_or(file));
    fs::create_dir_all(to.parent().unwrap_or(&to))?;
    // A directory here is a submodule, which Nix leaves out too.
    match fs::symlink_metadata(file).is_ok_and(|found| found.is_dir()) {
        true => Ok(()),
        false => copy(file, &to, &[]),
    }
}

fn copy(from: &Path, to: &Path, skip: &[PathBuf]) -> std::io::Result<()> {
    if skip.iter().any(|path| path == from) {
        return Ok(());
    }
    let copied = fs::symlink_metadata(from).and_then(|found| {
        if found.is_dir() {
            fs::create_dir(to)?;
            fs::read_dir(from)?.try_for_each(|entry| {
                let name = entry?.file_name();
                copy(&from.join(&name), &to.join(&name), skip)
            })
        } else if found.is_symlink() {
            std::os::unix::fs::symlink(fs::read_link(from)?, to)
        } else if found.is_file() {
            fs::copy(from, to).map(drop)
        } else {
            Ok(())
        }
    });
    match copied {
        // The user goes on working meanwhile.
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(()),
        other => other,
    }
}
