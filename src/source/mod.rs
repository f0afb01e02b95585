//! Turns a cell's definition into a tree in the embedded store. Every call may block.

mod job;
mod provenance;
mod watch;

use std::path::{Path, PathBuf};

pub(crate) use job::Job;
pub(crate) use provenance::{AppliedPatch, Effective, Provenance};
pub(crate) use watch::Watch;

use crate::config::Cell;
use crate::error::{Error, Result};
use crate::name::CellName;
use crate::store::Store;
use crate::tree::StoreDir;

/// The sources of one repository. Keep one for the life of a mount, and share it between threads:
/// it remembers the hashes of unchanged files, and its own writes to `turnkey.lock`.
pub(crate) struct Sources {
    repo: PathBuf,
    store: Store,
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
}

impl Sources {
    /// `repo` is absolute and has no symbolic link in it.
    pub(crate) fn new(repo: &Path) -> Result<Self> {
        Ok(Self {
            repo: repo.to_owned(),
            store: Store::open()?,
        })
    }

    /// Whether a Nix cell has to go through [`Sources::materialize`], because it has patches, a
    /// root or a treatment of links. Otherwise it is served straight from the Nix store.
    pub(crate) fn transforms(&self, _name: &CellName, _cell: &Cell) -> Result<bool> {
        Ok(false)
    }

    /// What the cell would be now, if the store already has that. It fetches and stores nothing.
    /// The same identity means the same content, though the provenance may be worded differently.
    pub(crate) fn lookup(
        &self,
        _request: Request<'_>,
        job: Job<'_>,
    ) -> Result<Option<Materialized>> {
        job.proceed().map(|()| None)
    }

    /// Fetches, unpacks, patches and checks the cell, unless the store already has it. A ref that
    /// is not in `turnkey.lock` is resolved and written there.
    pub(crate) fn materialize(&self, request: Request<'_>, _job: Job<'_>) -> Result<Materialized> {
        Err(Error::failure(format!(
            "cannot materialize {} yet",
            request.name
        )))
    }

    /// What a cell of any kind watches. It never fails: a cell whose definition is broken watches
    /// whatever could mend it. `skip` is as in [`Job`].
    pub(crate) fn watch(&self, _name: &CellName, _cell: &Cell, _skip: &[PathBuf]) -> Watch {
        Watch::default()
    }
}
