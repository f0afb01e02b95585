//! The address of a Git repository, and the commands that talk to it.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use super::process;
use super::settings::Settings;
use crate::cell::source::Job;
use crate::cell::source::argument::refuse_option;
use crate::error::{Error, Kind, Result};
use crate::sys::dirs;

pub(super) struct Endpoint {
    /// As it was written. Git runs in the user's repository, so a relative path starts there.
    pub(super) url: String,
    repo: PathBuf,
    cache: PathBuf,
    is_submodule: bool,
    /// Whether a remote `.gitmodules` chose it, and so it may not name files on this machine.
    is_untrusted: bool,
    settings: OnceLock<Settings>,
}

impl Endpoint {
    pub(super) fn new(repo: &Path, url: &str, cache: &Path) -> Result<Self> {
        refuse_option("git", url)?;
        Ok(Self {
            url: url.to_owned(),
            repo: repo.to_owned(),
            cache: cache.to_owned(),
            is_submodule: false,
            is_untrusted: false,
            settings: OnceLock::new(),
        })
    }

    /// The submodule for which this repository's `.gitmodules` gives `url`.
    pub(super) fn submodule(&self, url: &str, job: Job<'_>) -> Result<Self> {
        let mut own = self.absolute().to_string_lossy().into_owned();
        if self.settings(job)?.has_remote(&self.url) {
            let expanded = self.run(
                Path::new("/dev/null"),
                &["ls-remote", "--get-url"],
                &[],
                job,
            )?;
            own = String::from_utf8_lossy(&expanded).trim_end().to_owned();
        }
        let is_local = is_path(&own) || own.starts_with("file://");
        Ok(Self {
            is_submodule: true,
            is_untrusted: self.is_untrusted || !is_local,
            ..Self::new(&self.repo, &relative_to(&own, url), &self.cache)?
        })
    }

    /// The directory that holds this repository's mirror.
    pub(super) fn cache_directory(&self) -> PathBuf {
        let key = dirs::key(Path::new(&self.absolute()));
        self.cache.join("git").join(key)
    }

    /// Runs `git ARGUMENTS -- URL REFS` in the repository `directory`.
    pub(super) fn run(
        &self,
        directory: &Path,
        arguments: &[&str],
        refs: &[&str],
        job: Job<'_>,
    ) -> Result<Vec<u8>> {
        let mut command = process::git(directory)?;
        self.settings(job)?.apply_to(&mut command);
        if self.is_untrusted {
            command
                .env("GIT_PROTOCOL_FROM_USER", "0")
                .args(["-c", "protocol.file.allow=never"]);
        }
        command.args(arguments).args(["--", &self.url]).args(refs);
        process::run(command.current_dir(&self.repo), job)
    }

    /// The remote's refs that match `patterns`, as lines of a hash, a tab and a name.
    pub(super) fn list_refs(&self, patterns: &[&str], job: Job<'_>) -> Result<String> {
        let list = self.run(Path::new("/dev/null"), &["ls-remote"], patterns, job);
        let list = list.map_err(|error| self.unreachable(error))?;
        Ok(String::from_utf8_lossy(&list).into_owned())
    }

    pub(super) fn unreachable(&self, error: Error) -> Error {
        let error = error.about(format!("cannot fetch {}", self.url));
        if !process::is_refusal(&error) && error.kind() != Kind::Stalled {
            return error;
        }
        error.hint("check that `git ls-remote` reaches it without asking for a password")
    }

    fn settings(&self, job: Job<'_>) -> Result<&Settings> {
        if let Some(settings) = self.settings.get() {
            return Ok(settings);
        }
        let settings = Settings::of(&self.repo, self.is_submodule, job)?;
        Ok(self.settings.get_or_init(|| settings))
    }

    /// The URL, in a form that means the same in any directory.
    fn absolute(&self) -> OsString {
        if is_path(&self.url) && !self.url.starts_with('~') {
            self.repo.join(&self.url).into()
        } else {
            self.url.clone().into()
        }
    }
}

/// As in git-clone(1): a colon before any slash makes a URL, or `host:path`.
fn is_path(url: &str) -> bool {
    !url.split('/').next().unwrap_or_default().contains(':')
}

/// A submodule's URL that starts with `./` or `../` continues its parent's.
fn relative_to(parent: &str, url: &str) -> String {
    let (mut base, mut rest, mut separator) = (parent.trim_end_matches('/'), url, "/");
    loop {
        if let Some(after) = rest.strip_prefix("../") {
            let end = base.rfind(['/', ':']).unwrap_or(0);
            let ends_host = base[end..].starts_with(':');
            separator = if ends_host { ":" } else { "/" };
            base = &base[..end];
            rest = after;
        } else if let Some(after) = rest.strip_prefix("./") {
            rest = after;
        } else if rest.len() == url.len() {
            return url.to_owned();
        } else {
            return format!("{base}{separator}{rest}");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_relative_submodule_continues_its_parent() {
        for (parent, url, expected) in [
            ("https://host/a/b.git/", "../c.git", "https://host/a/c.git"),
            ("git@host:a.git", "../c.git", "git@host:c.git"),
            ("/srv/a", "./c", "/srv/a/c"),
            ("/srv/a", "https://host/c", "https://host/c"),
        ] {
            assert_eq!(relative_to(parent, url), expected);
        }
    }
}
