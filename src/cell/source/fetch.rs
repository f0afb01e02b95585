//! Gets each kind of source: just what it is, or all its files.

use std::path::{Path, PathBuf};

use super::archive::Archives;
use super::git::Remote;
use super::memory::Known;
use super::reader::Reader;
use super::recipe::Fetched;
use super::snapshot::Scope;
use super::{Effective, Job, RefLocker, Request, output};
use crate::cell::store::{Manifest, Transaction};
use crate::config::Source;
use crate::error::{Error, Result};

pub(super) struct Fetcher {
    repo: PathBuf,
    data: PathBuf,
    cache: PathBuf,
    archives: Archives,
    pub(super) refs: RefLocker,
}

impl Fetcher {
    /// `data` and `cache` are turnkey's own directories.
    pub(super) fn new(repo: &Path, data: PathBuf, cache: PathBuf) -> Self {
        Self {
            repo: repo.to_owned(),
            archives: Archives::new(&cache),
            refs: RefLocker::new(repo, &cache),
            data,
            cache,
        }
    }

    /// What the source is, if that can be told without fetching it.
    pub(super) fn effective(
        &self,
        request: Request<'_>,
        known: &mut Known,
        job: Job<'_>,
    ) -> Result<Option<Effective>> {
        match &request.cell.source {
            Source::Archive { location, sha256 } => self
                .archives
                .get(&self.repo, location, sha256.as_deref())?
                .expected(job),
            Source::Git {
                url, submodules, ..
            } => {
                let remote = Remote::new(&self.repo, url, &self.cache)?;
                let commit = self
                    .refs
                    .commit(request)?
                    .map(|commit| remote.complete(commit, job));
                Ok(commit
                    .transpose()?
                    .flatten()
                    .map(|commit| Effective::git(&commit, *submodules)))
            }
            Source::Path { path, fileset } => {
                let scope = self.scope(path, fileset.as_deref(), job.skip)?;
                let hash = if let Some(tree) = read_selection(&scope, known, None, job)? {
                    tree.hash()
                } else {
                    known.snapshot.update(&scope, None, job)?;
                    known.snapshot.hash()?
                };
                Ok(Some(Effective::path(hash)))
            }
            _ => Ok(request.output.map(|(path, _)| Effective::nix(path))),
        }
    }

    pub(super) fn fetch(
        &self,
        request: Request<'_>,
        known: &mut Known,
        transaction: &mut Transaction,
        job: Job<'_>,
    ) -> Result<Fetched> {
        let mut holes = Vec::new();
        let (effective, tree) = match &request.cell.source {
            Source::Archive { location, sha256 } => self
                .archives
                .get(&self.repo, location, sha256.as_deref())?
                .fetch(transaction, job)?,
            Source::Git {
                url, submodules, ..
            } => {
                let unlocked =
                    || Error::failure("turnkey.lock changed during the update").hint("try again");
                let wanted = self.refs.commit(request)?.ok_or_else(unlocked)?;
                let export = Remote::new(&self.repo, url, &self.cache)?.export(
                    &wanted,
                    *submodules,
                    transaction,
                    job,
                )?;
                holes = export.holes;
                (Effective::git(&export.commit, *submodules), export.tree)
            }
            Source::Path { path, fileset } => {
                let scope = self.scope(path, fileset.as_deref(), job.skip)?;
                if let Some(tree) = read_selection(&scope, known, Some(transaction), job)? {
                    (Effective::path(tree.hash()), tree)
                } else {
                    let layout = known.snapshot.store(&scope, None, transaction, job)?;
                    (Effective::path(known.snapshot.hash()?), layout.manifest)
                }
            }
            _ => {
                let (path, store) = request
                    .output
                    .ok_or_else(|| Error::failure("Nix has not built this cell"))?;
                let scratch = transaction.scratch().to_owned();
                let mut reader = Reader {
                    hashes: &mut known.hashes,
                    transaction: Some(transaction),
                    job,
                };
                let tree = output::read(path, store, request.cell, &scratch, &mut reader)?;
                known.hashes.evict_unused();
                (Effective::nix(path), tree)
            }
        };
        Ok(Fetched {
            effective,
            tree,
            holes,
        })
    }

    pub(super) fn scope(
        &self,
        path: &str,
        fileset: Option<&str>,
        views: &[PathBuf],
    ) -> Result<Scope> {
        let own =
            [&self.data, &self.cache].map(|own| own.canonicalize().unwrap_or_else(|_| own.clone()));
        Scope::new(&self.repo, path, fileset, [views, &own].concat())
    }
}

/// The files of a cell's `fileset`, or `None` if it has none.
fn read_selection(
    scope: &Scope,
    known: &mut Known,
    transaction: Option<&mut Transaction>,
    job: Job<'_>,
) -> Result<Option<Manifest>> {
    let hashes = &mut known.hashes;
    let tree = scope.read_selection(&mut Reader {
        hashes,
        transaction,
        job,
    })?;
    known.hashes.evict_unused();
    Ok(tree)
}
