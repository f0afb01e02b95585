//! Finds a cell in the store, or makes it there.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use super::fetch::Fetcher;
use super::memory::{CellMemory, Known};
use super::recipe::{self, Notes, Recipe};
use super::snapshot::Scope;
use super::{Effective, Job, Materialized, Request, patch};
use crate::cell::lockfile as packages;
use crate::cell::store::{Check, Store};
use crate::config::{Cell, CellName, Source, Symlinks};
use crate::error::{Error, Kind, Result};
use crate::sys::dirs;

/// The sources of one repository. Keep one for the life of a mount, and share it between threads:
/// it remembers the hashes of unchanged files, and its own writes to `turnkey.lock`.
pub(crate) struct Sources {
    pub(super) repo: PathBuf,
    pub(super) store: Store,
    pub(super) fetcher: Fetcher,
    packages: packages::Builder,
    memories: Mutex<HashMap<CellName, Arc<CellMemory>>>,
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

    pub(super) fn under(repo: &Path, data: PathBuf, cache: PathBuf) -> Self {
        Self {
            repo: repo.to_owned(),
            packages: packages::Builder::new(repo, &Store::under(&data), &cache),
            store: Store::under(&data),
            fetcher: Fetcher::new(repo, data, cache),
            memories: Mutex::default(),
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

    /// Makes the next update of a cell take nothing on trust: it looks at each local file, and
    /// reads each stored one.
    pub(crate) fn distrust(&self, name: &CellName) {
        self.memory(name).distrust();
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
        let recipe = Recipe::new(&self.repo, request)?;
        self.find(&recipe, request, &mut self.memory(request.name).lock(), job)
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
        self.fetcher.refs.lock_ref(request, job)?;
        let memory = self.memory(request.name);
        let mut guard = memory.lock();
        if let Some(found) = self.find(&recipe, request, &mut guard, job)? {
            return Ok(found);
        }
        let mut unused = Known::default();
        let known = if matches!(
            request.cell.source,
            Source::Archive { .. } | Source::Git { .. }
        ) {
            // The lookup that would cancel a stalled download must not wait for it.
            drop(guard);
            &mut unused
        } else {
            &mut *guard
        };
        if let Source::Path { path, .. } = &request.cell.source
            && recipe.is_plain_copy()
        {
            return self.copy_directory(path, &recipe, known, job);
        }
        let mut transaction = self.store.begin()?;
        let fetched = match self.fetcher.fetch(request, known, &mut transaction, job) {
            Ok(fetched) => fetched,
            Err(error) => return self.fall_back(error, recipe, request, known, job),
        };
        let effective = fetched.effective.clone();
        let (tree, notes) = recipe.apply(fetched, &mut transaction, job)?;
        let entry = transaction.commit(&recipe.identity(&effective), &tree, notes, &|| {
            job.proceed()
        })?;
        Ok(recipe.describe(effective, entry))
    }

    /// Stores a local directory as it is, borrowing what is unchanged from its previous entry.
    fn copy_directory(
        &self,
        path: &str,
        recipe: &Recipe<'_>,
        known: &mut Known,
        job: Job<'_>,
    ) -> Result<Materialized> {
        let snapshot = &mut known.snapshot;
        let scope = self.fetcher.scope(path, None, job.skip)?;
        let mut transaction = self.store.begin()?;
        // Its lease keeps it, and so all that it borrows, until the new entry is in place.
        let lender = match snapshot.lender() {
            Some(last) => self
                .store
                .find_checked::<Notes>(last, Check::Trusted, job.cancel)?,
            None => None,
        };
        let lent = lender.as_ref().map(|lender| &lender.borrowed);
        let mut layout = snapshot.store(&scope, lent, &mut transaction, job)?;
        let mut effective = Effective::path(snapshot.hash()?);
        // An entry that is there and was not found is damaged, perhaps in what it borrows.
        if !layout.borrowed.is_empty() && self.store.contains(&recipe.identity(&effective)) {
            snapshot.distrust();
            layout = snapshot.store(&scope, None, &mut transaction, job)?;
            effective = Effective::path(snapshot.hash()?);
        }
        let identity = recipe.identity(&effective);
        let notes = recipe.check_links(Path::new(""), &snapshot.tree().links())?;
        transaction.borrowed = layout.borrowed;
        let entry = transaction.commit(&identity, &layout.manifest, notes, &|| job.proceed())?;
        snapshot.remember(&identity);
        let mut made = recipe.describe(effective, entry);
        made.snapshot = Some(snapshot.tree());
        Ok(made)
    }

    /// When a source cannot be fetched, uses what the first release made from it, if that is there.
    fn fall_back(
        &self,
        error: Error,
        recipe: Recipe<'_>,
        request: Request<'_>,
        known: &mut Known,
        job: Job<'_>,
    ) -> Result<Materialized> {
        if error.kind() != Kind::Cancelled
            && let Some(earlier) = recipe.of_first_release()
            && let Ok(Some(mut found)) = self.find(&earlier, request, known, job)
        {
            let warning = format!("this is what an earlier turnkey unpacked, since: {error}");
            found.warnings.push(warning);
            return Ok(found);
        }
        Err(error)
    }

    /// The directories in which a `path` cell can change.
    pub(super) fn directories(&self, name: &CellName, scope: &Scope) -> Vec<PathBuf> {
        if !scope.has_selection()
            && let Some(mut known) = self.memory(name).try_lock()
            && let Some(directories) = known.snapshot.directories(scope)
        {
            return directories;
        }
        scope.directories()
    }

    fn memory(&self, name: &CellName) -> Arc<CellMemory> {
        Arc::clone(self.memories.lock().entry(name.clone()).or_default())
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
        known: &mut Known,
        job: Job<'_>,
    ) -> Result<Option<Materialized>> {
        let Some(effective) = self.fetcher.effective(request, known, job)? else {
            return Ok(None);
        };
        let identity = recipe.identity(&effective);
        let entry = self
            .store
            .find_checked(&identity, known.check_for(&identity), job.cancel)?;
        known.must_read_entry = false;
        let Some(entry) = entry else {
            return Ok(None);
        };
        let mut found = recipe.describe(effective, entry);
        if recipe.is_plain_copy() {
            known.snapshot.remember(&identity);
            found.snapshot = Some(known.snapshot.tree());
        }
        Ok(Some(found))
    }
}
