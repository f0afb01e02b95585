//! Turns a cell's definition into a tree in the embedded store. Every call may block.
//!
//! A source is fetched into a [`Manifest`](crate::cell::store::Manifest), a [`Recipe`] gives that its
//! root, its links and its patches, and the store commits the result under its identity.

pub(crate) mod archive;
mod fetch;
mod files;
pub(crate) mod git;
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
pub(crate) use lockfile::FILE_NAME as LOCK_FILE;
pub(crate) use provenance::{AppliedPatch, Effective, Provenance};
pub(crate) use watch::Watch;

use crate::cell::lockfile as packages;
use crate::cell::store::{Lock, Store};
use crate::cell::tree::{Links, StoreDir, Tree};
use crate::config::CellName;
use crate::config::{Cell, Source, Symlinks};
use crate::error::{Error, Result};
use crate::sys::dirs;
use archive::Archives;
use files::{Hashes, open_file};
use lockfile::Lockfile;
use patch::Patch;
use recipe::Recipe;

/// The sources of one repository. Keep one for the life of a mount, and share it between threads:
/// it remembers the hashes of unchanged files, and its own writes to `turnkey.lock`.
pub(crate) struct Sources {
    repo: PathBuf,
    data: PathBuf,
    cache: PathBuf,
    store: Store,
    archives: Archives,
    packages: packages::Builder,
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
    /// Never changes. For a lockfile cell it lacks the packages; see [`Materialized::index`].
    pub(crate) root: PathBuf,
    pub(crate) provenance: Provenance,
    pub(crate) warnings: Vec<String>,
    _lease: Lock,
}

impl Materialized {
    /// Indexes the cell into the new file `index`, as the successor of `previous`.
    pub(crate) fn index(&self, previous: Option<&Tree>, index: &Path) -> Result<Tree> {
        match self.provenance.effective {
            Effective::Lockfile { .. } => packages::index(&self.root, previous, index),
            _ => Tree::build(&self.root, Links::Keep, previous, index),
        }
    }

    fn of_lockfile(built: packages::Built, cell: &Cell, patches: &[Patch]) -> Self {
        let notes = built.entry.notes;
        let mut warnings = notes.warnings;
        warnings.extend(patches.iter().flat_map(Patch::warnings));
        let provenance = Provenance {
            declared: cell.source.clone(),
            effective: Effective::Lockfile {
                ecosystem: built.summary.ecosystem.to_owned(),
                packages: built.summary.packages,
                hash: built.summary.hash,
            },
            identity: built.identity,
            patches: patches.iter().map(|patch| patch.record.clone()).collect(),
            root: ".".to_owned(),
            symlinks: Some(Symlinks::Keep),
            symlink_level: notes.symlink_level,
            materializer: packages::LAYOUT,
        };
        Self {
            root: built.entry.tree,
            provenance,
            warnings,
            _lease: built.entry.lease,
        }
    }
}

impl Sources {
    /// `repo` is absolute and has no symbolic link in it.
    pub(crate) fn new(repo: &Path) -> Result<Self> {
        Ok(Self::under(repo, dirs::data()?, dirs::cache()?))
    }

    /// Says where tools see the repository. Links from a cell to workspace members lead there.
    pub(crate) fn seen_at(mut self, directory: &Path) -> Self {
        self.packages.seen_at = directory.to_owned();
        self
    }

    fn under(repo: &Path, data: PathBuf, cache: PathBuf) -> Self {
        Self {
            repo: repo.to_owned(),
            packages: packages::Builder::new(repo, &Store::under(&data), &cache),
            store: Store::under(&data),
            archives: Archives::new(&cache),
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
            || cell.build_file.is_some()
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
        if let Source::Lockfile { file } = &request.cell.source {
            let additions = self.additions(request)?;
            let found = self.packages.lookup(file.as_path(), &additions, job)?;
            return Ok(found
                .map(|built| Materialized::of_lockfile(built, request.cell, &additions.patches)));
        }
        self.find(&Recipe::new(&self.repo, request)?, request, job)
    }

    /// Fetches, unpacks, patches and checks the cell, unless the store already has it. A ref that
    /// is not in `turnkey.lock` is resolved and written there.
    pub(crate) fn materialize(&self, request: Request<'_>, job: Job<'_>) -> Result<Materialized> {
        if let Source::Lockfile { file } = &request.cell.source {
            let additions = self.additions(request)?;
            let built = self.packages.build(file.as_path(), &additions, job)?;
            return Ok(Materialized::of_lockfile(
                built,
                request.cell,
                &additions.patches,
            ));
        }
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

    fn additions(&self, Request { name, cell, .. }: Request<'_>) -> Result<packages::Additions> {
        let mut files = Vec::new();
        if let Some(path) = &cell.build_file {
            let content = recipe::read_build_file(&self.repo, path.as_path())?;
            files.extend(recipe::BUILD_FILE_NAMES.map(|name| (name, content.clone())));
        }
        let patches = patch::read_all(&self.repo, name, cell)?;
        Ok(packages::Additions { patches, files })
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
