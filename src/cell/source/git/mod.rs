//! `git` cells, fetched with the user's own Git into one bare cache for each URL.

mod commit;
mod export;
mod mirror;
mod process;

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Command;

pub(crate) use commit::Commit;

use super::{Job, refuse_option};
use crate::cell::store::{Intake, Manifest};
use crate::error::{Error, Result};
use crate::sys::dirs;
use mirror::Mirror;

const MAX_SUBMODULE_DEPTH: usize = 16;

/// A repository to fetch from.
pub(crate) struct Remote {
    /// A local path is absolute.
    url: OsString,
    /// As it was written.
    shown: String,
    cache: PathBuf,
    /// Whether someone else's `.gitmodules` chose it, and so may not name files on this machine.
    foreign: bool,
}

/// A commit's files.
pub(crate) struct Export {
    pub(crate) commit: Commit,
    pub(crate) tree: Manifest,
    /// The submodules that were left empty.
    pub(crate) holes: Vec<PathBuf>,
}

impl Remote {
    pub(crate) fn new(repo: &Path, url: &str, cache: &Path) -> Result<Self> {
        refuse_option("git", url)?;
        Ok(Self {
            url: if is_path(url) {
                repo.join(url).into()
            } else {
                url.into()
            },
            shown: url.to_owned(),
            cache: cache.to_owned(),
            foreign: false,
        })
    }

    /// Asks the server what `reference` is now, and fetches that.
    pub(super) fn resolve(&self, reference: &str, job: Job<'_>) -> Result<Commit> {
        job.note(&format!("resolving {reference} at {}", self.shown));
        let mut command = self.reaching(process::git(Path::new("/dev/null")));
        command
            .args(["ls-remote", "--"])
            .arg(&self.url)
            .args([reference, &format!("{reference}^{{}}")]);
        let list = process::run(&mut command, job).map_err(|error| self.unreachable(error))?;
        let list = String::from_utf8_lossy(&list);
        let find = |name: String| list.lines().find_map(|line| line.strip_suffix(&name));
        // In the order of gitrevisions(7). `^{}` is the commit behind an annotated tag.
        let found = ["", "refs/", "refs/tags/", "refs/heads/"]
            .iter()
            .find_map(|prefix| {
                find(format!("\t{prefix}{reference}^{{}}"))
                    .or_else(|| find(format!("\t{prefix}{reference}")))
            });
        let found = found.ok_or_else(|| {
            Error::failure(format!("{} has no ref `{reference}`", self.shown))
                .hint("`git ls-remote` lists its branches and tags; a hash goes in `commit`")
        })?;
        Mirror::open(self, job)?.obtain(&found.to_owned().try_into()?)
    }

    /// The whole name of `commit`, if that can be told without fetching.
    pub(super) fn complete(&self, commit: Commit, job: Job<'_>) -> Result<Option<Commit>> {
        match commit.is_whole() {
            true => Ok(Some(commit)),
            false => Ok(Mirror::open(self, job)?.cached(&commit)),
        }
    }

    pub(crate) fn export(
        &self,
        wanted: &Commit,
        submodules: bool,
        intake: &mut Intake,
        job: Job<'_>,
    ) -> Result<Export> {
        let mut export = Export {
            commit: wanted.clone(),
            tree: Manifest::default(),
            holes: Vec::new(),
        };
        let depth = submodules.then_some(0);
        export.commit = self.export_at(Path::new(""), wanted, depth, &mut export, intake, job)?;
        Ok(export)
    }

    /// `depth` counts the submodules around this one, and is `None` if they are not wanted.
    fn export_at(
        &self,
        prefix: &Path,
        wanted: &Commit,
        depth: Option<usize>,
        export: &mut Export,
        intake: &mut Intake,
        job: Job<'_>,
    ) -> Result<Commit> {
        let mirror = Mirror::open(self, job)?;
        let commit = mirror.obtain(wanted)?;
        let mut read = || export::export(&mirror, &commit, prefix, &mut export.tree, intake, job);
        let submodules = match read() {
            Err(_) if !mirror.is_sound("--full")? => mirror
                .discard()
                .and_then(|()| mirror.obtain(wanted))
                .and_then(|_| read()),
            other => other,
        }?;
        let Some(depth) = depth.filter(|_| !submodules.is_empty()) else {
            export
                .holes
                .extend(submodules.into_iter().map(|submodule| submodule.path));
            return Ok(commit);
        };
        let urls = export::submodule_urls(&mirror, &commit, job);
        // A submodule may be another commit of this very repository.
        drop(mirror);
        for submodule in submodules {
            let url = submodule
                .path
                .strip_prefix(prefix)
                .ok()
                .and_then(|path| urls.get(path));
            let exported = self.submodule(url, depth).and_then(|remote| {
                remote.export_at(
                    &submodule.path,
                    &submodule.commit,
                    Some(depth + 1),
                    export,
                    intake,
                    job,
                )
            });
            exported
                .map_err(|error| error.about(format!("submodule {}", submodule.path.display())))?;
        }
        Ok(commit)
    }

    fn submodule(&self, url: Option<&String>, depth: usize) -> Result<Self> {
        let refuse = |cause: String| {
            Error::failure(cause).hint("choose a `subdir` without it, and remove `submodules`")
        };
        let url = url.ok_or_else(|| refuse(".gitmodules gives no URL for it".into()))?;
        if depth >= MAX_SUBMODULE_DEPTH {
            return Err(refuse(format!(
                "submodules are nested more than {MAX_SUBMODULE_DEPTH} deep"
            )));
        }
        let own = self.url.to_string_lossy();
        let is_local = own.starts_with('/') || own.starts_with("file://");
        let remote = Self::new(Path::new(&self.url), &relative_to(&own, url), &self.cache)?;
        Ok(Self {
            foreign: self.foreign || !is_local,
            ..remote
        })
    }

    fn cache_directory(&self) -> PathBuf {
        self.cache.join("git").join(dirs::key(Path::new(&self.url)))
    }

    /// Prepares a command that talks to this remote.
    fn reaching(&self, mut command: Command) -> Command {
        if self.foreign {
            command
                .env("GIT_PROTOCOL_FROM_USER", "0")
                .args(["-c", "protocol.file.allow=never"]);
        }
        command
    }

    fn unreachable(&self, error: Error) -> Error {
        let error = error.about(format!("cannot fetch {}", self.shown));
        error.hint("check that `git ls-remote` reaches it without asking for a password")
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
            (separator, base, rest) = (
                if base[end..].starts_with(':') {
                    ":"
                } else {
                    "/"
                },
                &base[..end],
                after,
            );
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
