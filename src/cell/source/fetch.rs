//! Gets each kind of source: just what it is, or all its files.

use std::path::PathBuf;
use std::sync::Arc;

use super::files::Reader;
use super::git::Remote;
use super::recipe::Fetched;
use super::snapshot::Scope;
use super::{Effective, Job, Request, Sources, output};
use crate::cell::store::{Intake, Manifest};
use crate::config::CellName;
use crate::config::Source;
use crate::error::{Error, Result};

impl Sources {
    /// What the source is, if that can be told without fetching it.
    pub(super) fn effective(
        &self,
        request: Request<'_>,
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
                    .commit(request)?
                    .map(|commit| remote.complete(commit, job));
                Ok(commit
                    .transpose()?
                    .flatten()
                    .map(|commit| Effective::git(&commit, *submodules)))
            }
            Source::Path { path, fileset } => {
                let scope = self.scope(path, fileset.as_deref(), job.skip)?;
                let tree = self.read(request.name, None, job, |reader| scope.read(reader))?;
                Ok(Some(Effective::Path {
                    tree_hash: tree.hash(),
                }))
            }
            _ => Ok(request.output.map(|(path, _)| Effective::nix(path))),
        }
    }

    pub(super) fn fetch(
        &self,
        request: Request<'_>,
        intake: &mut Intake,
        job: Job<'_>,
    ) -> Result<Fetched> {
        let mut holes = Vec::new();
        let (effective, tree) = match &request.cell.source {
            Source::Archive { location, sha256 } => self
                .archives
                .get(&self.repo, location, sha256.as_deref())?
                .fetch(intake, job)?,
            Source::Git {
                url, submodules, ..
            } => {
                let unlocked =
                    || Error::failure("turnkey.lock changed during the update").hint("try again");
                let wanted = self.commit(request)?.ok_or_else(unlocked)?;
                let export = Remote::new(&self.repo, url, &self.cache)?.export(
                    &wanted,
                    *submodules,
                    intake,
                    job,
                )?;
                holes = export.holes;
                (Effective::git(&export.commit, *submodules), export.tree)
            }
            Source::Path { path, fileset } => {
                let scope = self.scope(path, fileset.as_deref(), job.skip)?;
                let tree =
                    self.read(request.name, Some(intake), job, |reader| scope.read(reader))?;
                (
                    Effective::Path {
                        tree_hash: tree.hash(),
                    },
                    tree,
                )
            }
            _ => {
                let (path, store) = request
                    .output
                    .ok_or_else(|| Error::failure("Nix has not built this cell"))?;
                let scratch = intake.scratch().to_owned();
                let copy = |reader: &mut Reader<'_>| {
                    output::read(path, store, request.cell.symlinks, &scratch, reader)
                };
                (
                    Effective::nix(path),
                    self.read(request.name, Some(intake), job, copy)?,
                )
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

    /// Runs `pass` with the hashes that the last one for this cell left.
    fn read(
        &self,
        name: &CellName,
        intake: Option<&mut Intake>,
        job: Job<'_>,
        pass: impl FnOnce(&mut Reader<'_>) -> Result<Manifest>,
    ) -> Result<Manifest> {
        let hashes = Arc::clone(self.hashes.lock().entry(name.clone()).or_default());
        let mut hashes = hashes.lock();
        let mut reader = Reader::new(&mut hashes, intake, job);
        pass(&mut reader).inspect(|_| reader.finish())
    }
}
