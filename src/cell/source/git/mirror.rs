//! The bare cache of one URL.
//!
//! The ref `refs/turnkey/ID` says that all of the commit `ID` is there. A mirror is locked while it
//! is in use, and one that turns out to be damaged is deleted and fetched again.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use super::Commit;
use super::endpoint::Endpoint;
use super::process::{self, ask, is_refusal, run};
use crate::cell::source::Job;
use crate::cell::store::Lock;
use crate::error::{Context, Error, Result};
use crate::sys::files::remove_tree;
use crate::sys::walk::Walk;

const FETCH: [&str; 5] = [
    "fetch",
    "--progress",
    "--no-tags",
    "--no-recurse-submodules",
    "--update-shallow",
];
const ALL_REFS: [&str; 2] = [
    "+refs/heads/*:refs/remotes/origin/*",
    "+refs/tags/*:refs/remotes/tags/*",
];

pub(super) struct Mirror<'a> {
    endpoint: &'a Endpoint,
    directory: PathBuf,
    job: Job<'a>,
    _lock: Lock,
}

impl<'a> Mirror<'a> {
    pub(super) fn open(endpoint: &'a Endpoint, job: Job<'a>) -> Result<Self> {
        let holder = endpoint.cache_directory();
        Ok(Self {
            endpoint,
            directory: holder.join("bare.git"),
            job,
            _lock: job.lock(&holder)?,
        })
    }

    /// The command `git ARGUMENTS` in this mirror.
    pub(super) fn git(&self, arguments: &[&str]) -> Result<Command> {
        let mut command = process::git(&self.directory)?;
        command.args(arguments);
        Ok(command)
    }

    /// The commit that `wanted` names, fetched unless it is here already.
    pub(super) fn obtain(&self, wanted: &Commit) -> Result<Commit> {
        if let Some(commit) = self.cached(wanted)? {
            return Ok(commit);
        }
        let url = &self.endpoint.url;
        self.job.note(&format!("fetching {wanted} from {url}"));
        let existed = self.directory.exists();
        match self.fetch(wanted) {
            // A sound mirror stays, because the failure may be that the machine is offline.
            Err(_) if existed && !self.is_sound("--connectivity-only")? => {
                self.discard()?;
                self.fetch(wanted)
            }
            other => other,
        }
    }

    pub(super) fn cached(&self, wanted: &Commit) -> Result<Option<Commit>> {
        self.parse(&format!("refs/turnkey/{wanted}"))
    }

    /// `extent` is an option of `git fsck`.
    pub(super) fn is_sound(&self, extent: &str) -> Result<bool> {
        let mut fsck = self.git(&["fsck", "--no-dangling", "--progress", extent])?;
        let passed = ask(&mut fsck, self.job)?.is_some();
        // If Git cannot run at all, the mirror is not to blame.
        run(&mut self.git(&["version"])?, self.job)?;
        Ok(passed)
    }

    pub(super) fn discard(&self) -> Result<()> {
        self.job
            .note("the cached copy is damaged, so it is fetched again");
        remove_tree(&self.directory)
    }

    fn parse(&self, name: &str) -> Result<Option<Commit>> {
        let name = format!("{name}^{{commit}}");
        let mut command = self.git(&["rev-parse", "--verify", "--quiet", &name])?;
        let output = ask(&mut command, self.job)?;
        Ok(output.and_then(|output| String::from_utf8(output).ok()?.try_into().ok()))
    }

    fn fetch(&self, wanted: &Commit) -> Result<Commit> {
        let existed = self.directory.exists();
        if existed {
            self.remove_leftovers()?;
        } else {
            self.create(wanted)?;
        }
        let fetched = self.fetch_objects(wanted);
        // This file records the URL, which may hold a token.
        remove_tree(&self.directory.join("FETCH_HEAD"))?;
        if let Err(error) = fetched {
            // A new mirror holds nothing, and may have been made for the wrong kind of hash.
            if !existed {
                remove_tree(&self.directory)?;
            }
            return Err(self.endpoint.unreachable(error));
        }
        let commit = self.parse(wanted.as_str())?.ok_or_else(|| {
            Error::failure(format!("{} has no commit {wanted}", self.endpoint.url))
                .hint("check `commit`; if it comes from turnkey.lock, run `turnkey lock --update`")
        })?;
        for name in [wanted, &commit] {
            let name = format!("refs/turnkey/{name}");
            let mut mark = self.git(&["update-ref", &name, commit.as_str()])?;
            run(&mut mark, self.job).map_err(|error| error.about(self.cannot_write()))?;
        }
        Ok(commit)
    }

    /// A repository holds one kind of hash. An abbreviation does not show which, but any ref does.
    fn create(&self, wanted: &Commit) -> Result<()> {
        let mut is_sha256 = wanted.is_sha256();
        if !wanted.is_whole() {
            is_sha256 = self.endpoint.list_refs(&[], self.job)?.find('\t') == Some(64);
        }
        let mut init = self.git(&["init", "--quiet", "--bare", "--template="])?;
        // Git before 2.29 has only SHA-1, and would refuse an option.
        init.env(
            "GIT_DEFAULT_HASH",
            if is_sha256 { "sha256" } else { "sha1" },
        );
        run(&mut init, self.job).map_err(|error| error.about(self.cannot_write()))?;
        Ok(())
    }

    fn fetch_objects(&self, wanted: &Commit) -> Result<Vec<u8>> {
        let fetch = |options: &[&str], refs: &[&str]| {
            let arguments = [&FETCH, options].concat();
            self.endpoint
                .run(&self.directory, &arguments, refs, self.job)
        };
        // Some servers give out only whole branches, and none knows an abbreviation.
        if wanted.is_whole() {
            match fetch(&["--depth=1"], &[wanted.as_str()]) {
                Err(error) if is_refusal(&error) => {}
                other => return other,
            }
        }
        // Without pruning, a deleted branch `a` would stand in the way of a new `a/b`.
        let mut options = vec!["--prune"];
        if self.directory.join("shallow").exists() {
            options.push("--unshallow");
        }
        fetch(&options, &ALL_REFS)
    }

    /// A Git that was killed leaves lock files that would stop every later one, and half a pack.
    fn remove_leftovers(&self) -> Result<()> {
        for entry in Walk::new(&self.directory) {
            let entry = entry?;
            let name = entry.path.file_name().unwrap_or_default().to_string_lossy();
            if entry.file_type.is_file() && (name.ends_with(".lock") || name.starts_with("tmp_")) {
                fs::remove_file(&entry.path).context(|| self.cannot_write())?;
            }
        }
        Ok(())
    }

    fn cannot_write(&self) -> String {
        format!("cannot write to {}", self.directory.display())
    }
}
