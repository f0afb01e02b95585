//! Turns a lockfile into a cell in the store.
//!
//! The cell's entry holds only its own files, such as links and patched files. Beside that tree lie
//!
//! ```text
//! index       the whole cell, with the packages grafted in
//! scratch/    what tools write: bytecode, `node_modules/.cache`
//! ```

use std::collections::{HashMap, HashSet};
use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::ecosystem::{Ecosystem, Package, Plan};
use super::fetcher::Fetcher;
use super::known::ecosystem_of;
use super::layout::Layout;
use super::parallel;
use super::project::Project;
use super::writer::PackageWriter;
use crate::cell::source::Job;
use crate::cell::source::patch::Patch;
use crate::cell::store::{Entry, Identity, Packages, Store};
use crate::cell::tree::{Part, Tree};
use crate::error::{Context, Error, Result};

/// Goes up whenever the same packages would be laid out in another way.
pub(crate) const LAYOUT: u32 = 1;
const INDEX: &str = "index";
const SCRATCH: &str = "scratch";

/// Downloads mostly wait, so there are more of them than processors.
const PARALLEL_FETCHES: usize = 16;
/// Checking a package is quick, so fewer than this many are not worth a thread.
const CHECKS_PER_THREAD: usize = 16;
const BAR_WIDTH: usize = 20;

/// Builds the lockfile cells of one repository.
pub(crate) struct Builder {
    repo: PathBuf,
    /// Where tools see the repository.
    pub(crate) seen_at: PathBuf,
    cache: PathBuf,
    store: Store,
    /// The packages whose files were found intact. With it, a switch checks only the new ones.
    checked: Mutex<HashSet<Identity>>,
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

/// Kept with the cell's entry.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Notes {
    /// `gc` reads this key.
    packages: Vec<Identity>,
    pub(crate) warnings: Vec<String>,
    pub(crate) symlink_level: Option<u32>,
    pub(super) local: Vec<PathBuf>,
    writable: Vec<PathBuf>,
}

impl Builder {
    pub(crate) fn new(repo: &Path, store: &Store, cache: &Path) -> Self {
        Self {
            repo: repo.to_owned(),
            seen_at: repo.to_owned(),
            cache: cache.to_owned(),
            store: store.clone(),
            checked: Mutex::default(),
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
            self.checked.lock().clear();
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
            ecosystem.lock_command(),
        )?;
        Ok((ecosystem, project))
    }

    fn find(&self, identity: &Identity, job: Job<'_>) -> Result<Option<Entry<Notes>>> {
        let Some(entry) = self.store.find::<Notes>(identity)? else {
            return Ok(None);
        };
        if read_index(&entry.tree)?.is_none() {
            return Ok(None);
        }
        let mut unchecked = entry.notes.packages.clone();
        let checked = self.checked.lock();
        unchecked.retain(|package| !checked.contains(package));
        drop(checked);
        if self.stored(&unchecked, job)?.iter().any(Option::is_none) {
            return Ok(None);
        }
        make_scratch(&entry)?;
        Ok(Some(entry))
    }

    /// Each package's index, unless the package is missing or damaged.
    fn stored(&self, identities: &[Identity], job: Job<'_>) -> Result<Vec<Option<Part>>> {
        let packages = self.store.packages();
        let processors = std::thread::available_parallelism().map_or(1, usize::from);
        let threads = processors.min(identities.len() / CHECKS_PER_THREAD);
        parallel::map(identities, threads, |identity| {
            job.proceed()?;
            let Some(part) = packages.find(identity)? else {
                return Ok(None);
            };
            let was_checked = self.checked.lock().contains(identity);
            if !was_checked && !part.is_intact()? {
                job.note("a stored package is damaged, so it is fetched again");
                return Ok(None);
            }
            self.checked.lock().insert(identity.clone());
            Ok(Some(part))
        })
    }

    fn assemble(
        &self,
        identity: &Identity,
        plan: &dyn Plan,
        additions: &Additions,
        job: Job<'_>,
    ) -> Result<Entry<Notes>> {
        let mut intake = self.store.intake()?;
        let parts = self.obtain(plan, intake.scratch(), job)?;
        let in_order: Vec<&Part> = plan
            .packages()
            .iter()
            .map(|p| &parts[&p.identity])
            .collect();
        let mut layout = Layout::new(self.store.beside_tree(identity).join(SCRATCH));
        plan.lay_out(&in_order, &mut layout)?;
        if !additions.patches.is_empty() {
            layout.patch(&additions.patches, &mut intake, job)?;
        }
        for (name, content) in &additions.files {
            layout.add_file(name.into(), content.clone(), false);
        }
        let own = layout.own_tree(&mut intake)?;
        let notes = Notes {
            packages: parts.keys().cloned().collect(),
            warnings: layout.warnings.clone(),
            symlink_level: own.links().level(),
            local: layout.local.clone(),
            writable: layout.writable.clone(),
        };
        let entry = intake.commit(identity, &own, notes, &|| job.proceed())?;
        write_index(&entry.tree, &layout.into_index(&entry.tree)?)?;
        make_scratch(&entry)?;
        Ok(entry)
    }

    /// The index of every package of `plan`, from the store or by fetching it.
    fn obtain(
        &self,
        plan: &dyn Plan,
        scratch: &Path,
        job: Job<'_>,
    ) -> Result<HashMap<Identity, Part>> {
        // npm may place one package at several paths.
        let mut seen = HashSet::new();
        let mut distinct: Vec<(usize, &Package)> = plan.packages().iter().enumerate().collect();
        distinct.retain(|(_, package)| seen.insert(&package.identity));
        let identities: Vec<Identity> = distinct.iter().map(|(_, p)| p.identity.clone()).collect();

        let mut parts = HashMap::new();
        let mut missing = Vec::new();
        for ((at, package), found) in distinct.into_iter().zip(self.stored(&identities, job)?) {
            match found {
                Some(part) => {
                    parts.insert(package.identity.clone(), part);
                }
                None => missing.push((at, package)),
            }
        }

        let fetcher = Fetcher::new(&self.repo, &self.cache, &self.store, scratch, job);
        let progress = Mutex::new(0);
        let fetched = parallel::map(&missing, PARALLEL_FETCHES, |&(at, package)| {
            let part = self.fetch(plan, at, &fetcher);
            let part = part.map_err(|error| error.about(&package.label))?;
            let mut done = progress.lock();
            *done += 1;
            report_progress(*done, missing.len(), job);
            Ok((package.identity.clone(), part))
        })?;
        parts.extend(fetched);
        Ok(parts)
    }

    fn fetch(&self, plan: &dyn Plan, at: usize, fetcher: &Fetcher<'_>) -> Result<Part> {
        fetcher.job.proceed()?;
        let staged = fetcher.scratch.join(format!("package-{at}"));
        fs::create_dir(&staged).context(|| format!("cannot create {}", staged.display()))?;
        let mut writer = PackageWriter::create(Packages::tree_in(&staged))?;
        plan.fetch(at, fetcher, &mut writer)?;
        let identity = &plan.packages()[at].identity;
        let part = self
            .store
            .packages()
            .insert(identity, &staged, &writer.finish())?;
        self.checked.lock().insert(identity.clone());
        Ok(part)
    }
}

/// Indexes the cell whose entry has the tree `root` into the new file `index`.
pub(crate) fn index(root: &Path, previous: Option<&Tree>, index: &Path) -> Result<Tree> {
    whole_index(root)?.into_tree(previous, index)
}

pub(super) fn whole_index(root: &Path) -> Result<Part> {
    read_index(root)?.ok_or_else(|| {
        Error::failure(format!("the index of {} is gone", root.display()))
            .hint("run `turnkey refresh` to make it again")
    })
}

fn read_index(root: &Path) -> Result<Option<Part>> {
    Part::read(&root.with_file_name(INDEX), root)
}

/// The index has a checksum and can be made again, so it is not synced.
fn write_index(root: &Path, index: &Part) -> Result<()> {
    let path = root.with_file_name(INDEX);
    let write = || -> std::io::Result<()> {
        let mut file = tempfile::NamedTempFile::new_in(root.with_file_name(""))?;
        file.write_all(&index.encode())?;
        file.persist(&path)?;
        Ok(())
    };
    write().context(|| format!("cannot write {}", path.display()))
}

fn make_scratch(entry: &Entry<Notes>) -> Result<()> {
    for name in &entry.notes.writable {
        let path = entry.tree.with_file_name(SCRATCH).join(name);
        fs::create_dir_all(&path).context(|| format!("cannot create {}", path.display()))?;
    }
    Ok(())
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
        LAYOUT,
        summary.ecosystem,
        summary.hash,
        patches,
        files
    ]);
    (summary, Identity::of(all.to_string().as_bytes()))
}

/// Logs the bar each time that it grows. Whoever watches it is rarely the process that downloads.
fn report_progress(done: usize, total: usize, job: Job<'_>) {
    let filled = |done: usize| done * BAR_WIDTH / total;
    if done == 1 || filled(done) > filled(done - 1) {
        let bar = "#".repeat(filled(done));
        job.note(&format!("[{bar:-<BAR_WIDTH$}] {done} of {total} packages"));
    }
}
