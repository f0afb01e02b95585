//! Gets a plan's packages: from the store if they are there and intact, and else by fetching them.

use std::collections::{HashMap, HashSet};
use std::fs;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use super::ecosystem::{Package, Plan};
use super::fetcher::Fetcher;
use super::parallel;
use super::writer::PackageWriter;
use crate::cell::source::Job;
use crate::cell::store::{Identity, Packages, Store};
use crate::cell::tree::Part;
use crate::error::{Context, Result};

/// Downloads mostly wait, so there are more of them than processors.
const PARALLEL_FETCHES: usize = 16;
/// Checking a package is quick, so fewer than this many are not worth a thread.
const CHECKS_PER_THREAD: usize = 16;
const BAR_WIDTH: usize = 20;

pub(super) struct Supply {
    repo: PathBuf,
    cache: PathBuf,
    store: Store,
    /// The packages whose files were found intact. With it, a switch checks only the new ones.
    checked: Mutex<HashSet<Identity>>,
}

impl Supply {
    pub(super) fn new(repo: &Path, store: &Store, cache: &Path) -> Self {
        Self {
            repo: repo.to_owned(),
            cache: cache.to_owned(),
            store: store.clone(),
            checked: Mutex::default(),
        }
    }

    /// Has every package checked again when it is next needed.
    pub(super) fn forget_checks(&self) {
        self.checked.lock().clear();
    }

    /// Whether the packages of a cell in the store are all intact.
    pub(super) fn has_all(&self, packages: &[Identity], job: Job<'_>) -> Result<bool> {
        let mut unchecked = packages.to_vec();
        unchecked.retain(|package| !self.checked.lock().contains(package));
        Ok(self.stored(&unchecked, job)?.iter().all(Option::is_some))
    }

    /// The index of every package of `plan`, from the store or by fetching it.
    pub(super) fn obtain(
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
}

/// Logs the bar each time that it grows. Whoever watches it is rarely the process that downloads.
fn report_progress(done: usize, total: usize, job: Job<'_>) {
    let filled = |done: usize| done * BAR_WIDTH / total;
    if done == 1 || filled(done) > filled(done - 1) {
        let bar = "#".repeat(filled(done));
        job.note(&format!("[{bar:-<BAR_WIDTH$}] {done} of {total} packages"));
    }
}
