//! The bare cache of one URL.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::process::Command;

use super::process::{git, run};
use super::{Commit, Remote};
use crate::cell::source::Job;
use crate::cell::store::Lock;
use crate::error::{Context, Error, Result};

/// A cache that this process has to itself. `refs/turnkey/ID` says that all of a commit is there.
pub(super) struct Mirror<'a> {
    remote: &'a Remote,
    directory: PathBuf,
    job: Job<'a>,
    _lock: Lock,
}

impl<'a> Mirror<'a> {
    pub(super) fn open(remote: &'a Remote, job: Job<'a>) -> Result<Self> {
        let holder = remote.cache_directory();
        Ok(Self {
            remote,
            directory: holder.join("bare.git"),
            job,
            _lock: job.lock(&holder)?,
        })
    }

    pub(super) fn git(&self) -> Command {
        git(&self.directory)
    }

    /// The commit that `wanted` names, fetched unless it is here already.
    pub(super) fn obtain(&self, wanted: &Commit) -> Result<Commit> {
        if let Some(commit) = self.cached(wanted) {
            return Ok(commit);
        }
        self.job
            .note(&format!("fetching {wanted} from {}", self.remote.shown));
        let existed = self.directory.exists();
        match self.fetch(wanted) {
            // If the cache is sound, it stays: the failure may be that the machine is offline.
            Err(_) if existed && !self.is_sound("--connectivity-only")? => {
                self.discard().and_then(|()| self.fetch(wanted))
            }
            other => other,
        }
    }

    pub(super) fn cached(&self, wanted: &Commit) -> Option<Commit> {
        self.parse(&format!("refs/turnkey/{wanted}"))
    }

    /// `extent` is an option of `git fsck`.
    pub(super) fn is_sound(&self, extent: &str) -> Result<bool> {
        let checked = run(
            self.git()
                .args(["fsck", "--no-dangling", "--progress", extent]),
            self.job,
        );
        // If Git cannot run at all, or the job was cancelled, the cache is not to blame.
        run(self.git().arg("version"), self.job)?;
        Ok(checked.is_ok())
    }

    pub(super) fn discard(&self) -> Result<()> {
        self.job
            .note("the cached copy is damaged, so it is fetched again");
        fs::remove_dir_all(&self.directory).context(|| self.cannot_write())
    }

    fn parse(&self, name: &str) -> Option<Commit> {
        let name = format!("{name}^{{commit}}");
        let output = run(
            self.git().args(["rev-parse", "--verify", "--quiet", &name]),
            self.job,
        );
        String::from_utf8(output.ok()?).ok()?.try_into().ok()
    }

    fn fetch(&self, wanted: &Commit) -> Result<Commit> {
        let mut init = self.git();
        init.args(["init", "--quiet", "--bare", "--template="]);
        let existed = self.directory.exists();
        if existed {
            remove_leftovers(&self.directory).context(|| self.cannot_write())?;
        } else {
            // Git before 2.29 does not know the option, and has only SHA-1.
            init.env(
                "GIT_DEFAULT_HASH",
                if wanted.is_sha256() { "sha256" } else { "sha1" },
            );
            run(&mut init, self.job).map_err(|error| error.about(self.cannot_write()))?;
        }
        let fetch = |options: &[&str], refspecs: &[&str]| {
            let mut command = self.remote.reaching(self.git());
            command.args([
                "fetch",
                "--progress",
                "--no-tags",
                "--no-recurse-submodules",
                "--update-shallow",
            ]);
            run(
                command
                    .args(options)
                    .arg("--")
                    .arg(&self.remote.url)
                    .args(refspecs),
                self.job,
            )
        };
        // Some servers give out only whole branches, and none knows an abbreviation.
        if !wanted.is_whole() || fetch(&["--depth=1"], &[wanted.as_str()]).is_err() {
            // A deleted branch `a` would stand in the way of a new `a/b`.
            let mut options = vec!["--prune"];
            options.extend(
                self.directory
                    .join("shallow")
                    .exists()
                    .then_some("--unshallow"),
            );
            let everything = [
                "+refs/heads/*:refs/remotes/origin/*",
                "+refs/tags/*:refs/remotes/tags/*",
            ];
            if let Err(error) = fetch(&options, &everything) {
                // It holds nothing, and may have been made for the wrong kind of hash.
                if !existed {
                    let _ = fs::remove_dir_all(&self.directory);
                }
                return Err(self.remote.unreachable(error));
            }
        }
        let commit = self.parse(wanted.as_str());
        self.job.proceed()?;
        let commit = commit.ok_or_else(|| {
            Error::failure(format!("{} has no commit {wanted}", self.remote.shown))
                .hint("check `commit`; if it comes from turnkey.lock, run `turnkey lock --update`")
        })?;
        for name in [wanted, &commit] {
            let name = format!("refs/turnkey/{name}");
            let marked = run(
                self.git().args(["update-ref", &name, commit.as_str()]),
                self.job,
            );
            marked.map_err(|error| error.about(self.cannot_write()))?;
        }
        Ok(commit)
    }

    fn cannot_write(&self) -> String {
        format!("cannot write to {}", self.directory.display())
    }
}

/// A Git that was killed leaves lock files that would stop every later one, and half a pack.
fn remove_leftovers(directory: &Path) -> io::Result<()> {
    for entry in fs::read_dir(directory)? {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().into_owned();
        if entry.file_type()?.is_dir() {
            remove_leftovers(&entry.path())?;
        } else if name.ends_with(".lock") || name.starts_with("tmp_") {
            fs::remove_file(entry.path())?;
        }
    }
    Ok(())
}
