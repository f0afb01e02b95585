//! Turns a lockfile into a cell in the store.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use super::draft::CellDraft;
use super::ecosystem::{Ecosystem, Package, Plan};
use super::entry::{Notes, SCRATCH, make_scratch, read_index, write_index};
use super::known::ecosystem_of;
use super::project::Project;
use super::supply::Supply;
use crate::cell::source::Job;
use crate::cell::source::patch::Patch;
use crate::cell::store::{Entry, Identity, MAX_ENTRIES, Store, too_many_entries};
use crate::cell::tree::Part;
use crate::error::Result;

/// Goes up whenever the same packages would be laid out in another way.
pub(crate) const DRAFT_VERSION: u32 = 1;

/// Builds the lockfile cells of one repository.
pub(crate) struct Builder {
    repo: PathBuf,
    /// Where tools see the repository.
    pub(crate) seen_at: PathBuf,
    store: Store,
    supply: Supply,
    /// What each lockfile gave when it was last looked up.
    latest: Mutex<HashMap<PathBuf, Identity>>,
}

/// What a cell's definition adds to its packages.
pub(crate) struct Additions {
    pub(crate) patches: Vec<Patch>,
    /// Files for the cell's top, by name.
    pub(crate) files: Vec<(&'static str, Vec<u8>)>,
}

/// A lockfile cell in the store.
pub(crate) struct Built {
    pub(crate) identity: Identity,
    pub(crate) summary: Summary,
    pub(crate) entry: Entry<Notes>,
}

/// What the lockfile came to on this machine, for the cell's provenance.
pub(crate) struct Summary {
    pub(crate) ecosystem: &'static str,
    pub(crate) packages: usize,
    pub(crate) hash: String,
}

impl Builder {
    pub(crate) fn new(repo: &Path, store: &Store, cache: &Path) -> Self {
        Self {
            repo: repo.to_owned(),
            seen_at: repo.to_owned(),
            store: store.clone(),
            supply: Supply::new(repo, store, cache),
            latest: Mutex::default(),
        }
    }

    /// The cell, if the store has all of it. `lockfile` starts at the repository's root.
    pub(crate) fn lookup(
        &self,
        lockfile: &Path,
        additions: &Additions,
        job: Job<'_>,
    ) -> Result<Option<Built>> {
        let (ecosystem, project) = self.read(lockfile)?;
        let plan = ecosystem.plan(&project, job)?;
        let (summary, identity) = identify(ecosystem, &*plan, additions);
        let before = self
            .latest
            .lock()
            .insert(lockfile.to_owned(), identity.clone());
        // An update that changes nothing is a refresh, which must notice damage.
        if before.as_ref() == Some(&identity) {
            self.supply.forget_checks();
        }
        let entry = self.find(&identity, job)?;
        Ok(entry.map(|entry| Built {
            identity,
            summary,
            entry,
        }))
    }

    /// Fetches the packages that the store lacks, and lays the cell out unless it is there already.
    pub(crate) fn build(
        &self,
        lockfile: &Path,
        additions: &Additions,
        job: Job<'_>,
    ) -> Result<Built> {
        let (ecosystem, project) = self.read(lockfile)?;
        let plan = ecosystem.plan(&project, job)?;
        let (summary, identity) = identify(ecosystem, &*plan, additions);
        let entry = match self.find(&identity, job)? {
            Some(entry) => entry,
            None => self
                .assemble(&identity, &*plan, additions, job)
                .map_err(|error| error.about(lockfile.display()))?,
        };
        Ok(Built {
            identity,
            summary,
            entry,
        })
    }

    fn read(&self, lockfile: &Path) -> Result<(&'static dyn Ecosystem, Project)> {
        let ecosystem = ecosystem_of(lockfile)?;
        let project = Project::read(
            &self.repo,
            &self.seen_at,
            lockfile,
            ecosystem.lock_command(lockfile),
        )?;
        Ok((ecosystem, project))
    }

    fn find(&self, identity: &Identity, job: Job<'_>) -> Result<Option<Entry<Notes>>> {
        let Some(entry) = self.store.find::<Notes>(identity)? else {
            return Ok(None);
        };
        if read_index(&entry.tree)?.is_none() || !self.supply.has_all(&entry.notes.packages, job)? {
            return Ok(None);
        }
        make_scratch(&entry)?;
        Ok(Some(entry))
    }

    fn assemble(
        &self,
        identity: &Identity,
        plan: &dyn Plan,
        additions: &Additions,
        job: Job<'_>,
    ) -> Result<Entry<Notes>> {
        let mut transaction = self.store.transaction()?;
        let parts = self.supply.obtain(plan, transaction.scratch(), job)?;
        let in_order: Vec<&Part> = plan
            .packages()
            .iter()
            .map(|p| &parts[&p.identity])
            .collect();
        // npm may place one package at many paths, so the limit is not that of any one package.
        if in_order.iter().map(|part| part.entries()).sum::<usize>() > MAX_ENTRIES {
            return Err(too_many_entries());
        }
        let mut layout = CellDraft::new(self.store.beside_tree(identity).join(SCRATCH));
        plan.lay_out(&in_order, &mut layout)?;
        if !additions.patches.is_empty() {
            layout.patch(&additions.patches, &mut transaction, job)?;
        }
        for (name, content) in &additions.files {
            layout.add_file(name.into(), content.clone(), false);
        }
        let own = layout.own_tree(&mut transaction)?;
        let notes = Notes {
            packages: parts.keys().cloned().collect(),
            warnings: layout.warnings.clone(),
            symlink_level: own.links().level(),
            local: layout.local.clone(),
            writable: layout.writable.clone(),
        };
        let entry = transaction.commit(identity, &own, notes, &|| job.proceed())?;
        write_index(&entry.tree, &layout.into_index(&entry.tree)?)?;
        make_scratch(&entry)?;
        Ok(entry)
    }
}

/// URLs are left out, so a mirror gives the same cell.
fn identify(
    ecosystem: &dyn Ecosystem,
    plan: &dyn Plan,
    additions: &Additions,
) -> (Summary, Identity) {
    let mut description = plan.settings();
    for Package { label, identity } in plan.packages() {
        description += &format!("\n{label:?} {identity}");
    }
    let summary = Summary {
        ecosystem: ecosystem.name(),
        packages: plan.packages().len(),
        hash: blake3::hash(description.as_bytes()).to_hex().to_string(),
    };
    let patches: Vec<_> = additions.patches.iter().map(Patch::identity).collect();
    let files: Vec<_> = (additions.files.iter())
        .map(|(name, content)| (name, blake3::hash(content).to_string()))
        .collect();
    let all = serde_json::json!([
        "lockfile",
        DRAFT_VERSION,
        summary.ecosystem,
        summary.hash,
        patches,
        files
    ]);
    (summary, Identity::of(all.to_string().as_bytes()))
}
