//! The thread that preloads.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rustix::io::{Errno, Result};

use super::triggers::{Task, Triggers};
use super::working_set::WorkingSet;
use crate::view::filesystem::attr::Ino;
use crate::view::filesystem::kernel_cache::KernelCache;
use crate::view::filesystem::options::Options;
use crate::view::filesystem::read::{Readahead, listing_offset};
use crate::view::filesystem::table::SharedTable;

/// What the kernel and the daemon together spend on knowing one file.
const BYTES_PER_ENTRY: u64 = 1500;
/// How long preloading steps aside when every processor is busy.
const BACKOFF: Duration = Duration::from_millis(50);
/// How often it does so before it loads one directory anyway.
const MAX_BACKOFFS: usize = 20;

pub(crate) struct Preloader {
    pub(crate) triggers: Arc<Triggers>,
    mount_point: PathBuf,
    /// How much memory one task may fill.
    limit: u64,
    table: SharedTable,
    kernel: Arc<KernelCache>,
    readahead: Arc<Readahead>,
    working_set: Mutex<WorkingSet>,
}

impl Preloader {
    pub(crate) fn new(
        options: &Options,
        triggers: Arc<Triggers>,
        table: SharedTable,
        kernel: Arc<KernelCache>,
        readahead: Arc<Readahead>,
    ) -> Self {
        let mount_point = options.placement.point.clone();
        Self {
            triggers,
            limit: if kernel.caches() {
                options.preload_limit
            } else {
                0
            },
            working_set: Mutex::new(WorkingSet::load(&mount_point)),
            mount_point,
            table,
            kernel,
            readahead,
        }
    }

    /// Preloads until [`Self::stop`].
    pub(crate) fn run(&self) {
        while self.limit > 0
            && let Some(task) = self.triggers.next()
        {
            // Filling a tight machine's cache would only push out what its user is working with.
            let budget = self.limit.min(total_memory() / 16);
            match task {
                Task::WorkingSet => self.load_working_set(budget),
                Task::AheadOfScan(directory) => self.run_ahead(directory, budget),
            }
        }
    }

    /// Ends the thread, and stores the working set for the next mount.
    pub(crate) fn stop(&self) {
        self.triggers.stop();
        if self.limit == 0 {
            return;
        }
        let mut working_set = self.working_set.lock();
        working_set.add_known(&self.table.lock());
        if *working_set != WorkingSet::load(&self.mount_point)
            && let Err(error) = working_set.save(&self.mount_point)
        {
            tracing::debug!("cannot remember what to preload: {error}");
        }
    }

    fn load_working_set(&self, mut budget: u64) {
        let mut working_set = self.working_set.lock();
        working_set.add_known(&self.table.lock());
        let directories = working_set.directories.clone();
        drop(working_set);
        let mut loaded = 0;
        for (path, was_read) in directories {
            self.yield_to_other_work();
            if !self.triggers.may_go_on() {
                return;
            }
            if budget == 0 {
                break;
            }
            match self.load(Path::new(&path), was_read) {
                Ok(cost) => {
                    budget = budget.saturating_sub(cost);
                    loaded += 1;
                }
                Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP) => {
                    self.working_set.lock().directories.remove(&path);
                }
                Err(_) => {}
            }
        }
        tracing::debug!("preloaded {loaded} directories");
    }

    /// On a machine that is never idle, this slows preloading to a trickle.
    fn yield_to_other_work(&self) {
        for _ in 0..MAX_BACKOFFS {
            if self.kernel.has_idle_processor() || !self.triggers.may_go_on() {
                return;
            }
            std::thread::sleep(BACKOFF);
        }
    }

    /// The program goes through each directory from its first entry, so this starts from the last.
    /// The two then meet in the middle, and never wait for the same directory.
    fn run_ahead(&self, top: Ino, mut budget: u64) {
        let mut stack = Vec::from_iter(self.table.lock().view_path(top));
        while let Some(path) = stack.pop() {
            if budget == 0 || !self.triggers.may_run_ahead() || !self.readahead.is_scanning() {
                return;
            }
            let Ok(cost) = self.load(&path, true) else {
                continue;
            };
            budget = budget.saturating_sub(cost);
            let table = self.table.lock();
            let mut below = table
                .at(&path)
                .map(|ino| table.children(ino))
                .unwrap_or_default();
            below.retain(|(_, ino)| table.is_directory(*ino));
            drop(table);
            below.sort_by_cached_key(|(name, _)| listing_offset(name));
            stack.extend(below.iter().map(|(name, _)| path.join(&**name)));
        }
    }

    /// Loads one directory, and gives the memory that it takes.
    fn load(&self, path: &Path, with_files: bool) -> Result<u64> {
        self.kernel.list_directory(path)?;
        let mut table = self.table.lock();
        let ino = table.at(path).ok_or(Errno::AGAIN)?;
        if with_files {
            // The program's own reads will not reach the daemon, so they cannot mark it.
            table.mark_directory_read(ino);
        }
        let mut cost = table.child_count(ino) as u64 * BYTES_PER_ENTRY;
        drop(table);
        if with_files {
            cost += self
                .readahead
                .store_from_tree(ino, Duration::MAX)
                .unwrap_or(0);
        }
        Ok(cost)
    }
}

#[allow(clippy::unnecessary_cast, reason = "the types differ by architecture")]
fn total_memory() -> u64 {
    let system = rustix::system::sysinfo();
    system.totalram as u64 * u64::from(system.mem_unit)
}
