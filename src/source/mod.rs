//! Turns a cell's definition into a tree in the embedded store. Every call may block.
//!
//! A source is fetched into a [`Manifest`](crate::store::Manifest), a [`Recipe`] gives that its
//! root, its links and its patches, and the store commits the result under its identity.

mod archive;
mod files;
mod git;
mod job;
mod links;
mod lockfile;
mod output;
pub(crate) mod patch;
mod provenance;
mod recipe;
mod relock;
mod root;
mod snapshot;
#[cfg(test)]
mod testing;
#[cfg(test)]
mod tests;
mod watch;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

pub(crate) use job::Job;
pub(crate) use provenance::{AppliedPatch, Effective, Provenance};
pub(crate) use watch::Watch;

use crate::config::{Cell, Source, Symlinks};
use crate::dirs;
use crate::error::{Error, Result};
use crate::name::CellName;
use crate::store::{Intake, Lock, Manifest, Store};
use crate::tree::StoreDir;
use archive::Archive;
use files::{Hashes, Reader, open_file};
use git::Remote;
use lockfile::Lockfile;
use recipe::{Fetched, Recipe};
use snapshot::Scope;

/// The sources of one repository. Keep one for the life of a mount, and share it between threads:
/// it remembers the hashes of unchanged files, and its own writes to `turnkey.lock`.
pub(crate) struct Sources {
    repo: PathBuf,
    data: PathBuf,
    cache: PathBuf,
    store: Store,
    lockfile: Arc<Lockfile>,
    hashes: Mutex<HashMap<CellName, Arc<Mutex<Hashes>>>>,
}

/// One cell to work on.
#[derive(Clone, Copy)]
pub(crate) struct Request<'a> {
    pub(crate) name: &'a CellName,
    pub(crate) cell: &'a Cell,
    /// For a Nix cell, its output as Nix spells it. `lookup` does not need it to be built.
    pub(crate) output: Option<(&'a Path, &'a StoreDir)>,
}

/// A cell's tree in the store. `gc` leaves it alone while this value lives; [`Store::pin`] keeps
/// it for longer.
#[derive(Debug)]
pub(crate) struct Materialized {
    /// Never changes. Index it with `Links::Keep`.
    pub(crate) root: PathBuf,
    pub(crate) provenance: Provenance,
    pub(crate) warnings: Vec<String>,
    _lease: Lock,
}

impl Sources {
    /// `repo` is absolute and has no symbolic link in it.
    pub(crate) fn new(repo: &Path) -> Result<Self> {
        Ok(Self::under(repo, dirs::data()?, dirs::cache()?))
    }

    fn under(repo: &Path, data: PathBuf, cache: PathBuf) -> Self {
        Self {
            repo: repo.to_owned(),
            store: Store::under(&data),
            lockfile: Arc::new(Lockfile::new(repo, &cache)),
            hashes: Mutex::default(),
            data,
            cache,
        }
    }

    /// Whether a Nix cell has to go through [`Sources::materialize`], because it has patches, a
    /// root or a treatment of links. Otherwise it is served straight from the Nix store.
    pub(crate) fn transforms(&self, name: &CellName, cell: &Cell) -> Result<bool> {
        Ok(cell.subdir.is_some()
            || cell.root_marker.is_some()
            || !matches!(cell.symlinks, None | Some(Symlinks::Keep))
            || !patch::paths(&self.repo, name, cell)?.is_empty())
    }

    /// What the cell would be now, if the store already has that. It fetches and stores nothing.
    /// The same identity means the same content, though the provenance may be worded differently.
    pub(crate) fn lookup(
        &self,
        request: Request<'_>,
        job: Job<'_>,
    ) -> Result<Option<Materialized>> {
        self.find(&Recipe::new(&self.repo, request)?, request, job)
    }

    /// Fetches, unpacks, patches and checks the cell, unless the store already has it. A ref that
    /// is not in `turnkey.lock` is resolved and written there.
    pub(crate) fn materialize(&self, request: Request<'_>, job: Job<'_>) -> Result<Materialized> {
        let recipe = Recipe::new(&self.repo, request)?;
        self.lock_ref(request, job)?;
        if let Some(found) = self.find(&recipe, request, job)? {
            return Ok(found);
        }
        let mut intake = self.store.intake()?;
        let fetched = self.fetch(request, &mut intake, job)?;
        let effective = fetched.effective.clone();
        let (tree, notes) = recipe.apply(fetched, &mut intake, job)?;
        let entry = intake.commit(&recipe.identity(&effective), &tree, notes, &|| {
            job.proceed()
        })?;
        Ok(recipe.describe(effective, entry))
    }

    fn find(
        &self,
        recipe: &Recipe<'_>,
        request: Request<'_>,
        job: Job<'_>,
    ) -> Result<Option<Materialized>> {
        let Some(effective) = self.effective(request, job)? else {
            return Ok(None);
        };
        let entry = self.store.find(&recipe.identity(&effective))?;
        Ok(entry.map(|entry| recipe.describe(effective, entry)))
    }

    /// What the source is, if that can be told without fetching it.
    fn effective(&self, request: Request<'_>, job: Job<'_>) -> Result<Option<Effective>> {
        match &request.cell.source {
            Source::Archive { location, sha256 } => {
                Archive::new(&self.repo, location, sha256.as_deref())?.expected(job)
            }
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

    fn fetch(&self, request: Request<'_>, intake: &mut Intake, job: Job<'_>) -> Result<Fetched> {
        let mut holes = Vec::new();
        let (effective, tree) = match &request.cell.source {
            Source::Archive { location, sha256 } => Archive::new(
                &self.repo,
                location,
                sha256.as_deref(),
            )?
            .fetch(&self.cache, intake, job)?,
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

    fn scope(&self, path: &str, fileset: Option<&str>, views: &[PathBuf]) -> Result<Scope> {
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

/// Keeps a value from being taken for an option by a program that it is passed to.
fn refuse_option(key: &str, value: &str) -> Result<()> {
    // Git would give the host of `ssh://-oProxyCommand=…` to ssh.
    let host = value.split_once("://").map_or("", |(_, rest)| rest);
    let cause = match value {
        "" => "is empty",
        _ if value.contains('\0') => "has a NUL in it",
        _ if value.trim_start().starts_with('-') || host.starts_with('-') => "looks like an option",
        _ => return Ok(()),
    };
    Err(
        Error::failure(format!("`{key}` is {value:?}, which {cause}"))
            .hint("correct it; a path that really starts with a dash is written ./-NAME"),
    )
}
