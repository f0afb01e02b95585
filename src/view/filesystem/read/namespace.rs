//! Lookups, attributes and listings, for every kind of node.

use std::ffi::{OsStr, OsString};
use std::path::Path;
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use rustix::fs::FileType;
use rustix::io::{Errno, Result};

use super::cell_files::{CellFiles, IndexedDirectory};
use super::listings::{DOTS, END, Listings};
use super::top_level::TopLevel;
use crate::cell::tree::Stamp;
use crate::view::filesystem::attr::{Attr, Found, Ino, Lookup};
use crate::view::filesystem::disk::{DiskDirectory, DiskFiles};
use crate::view::filesystem::events::{stub, stub_attributes};
use crate::view::filesystem::gate::Buck2Name;
use crate::view::filesystem::kernel_cache::KernelCache;
use crate::view::filesystem::options::Cache;
use crate::view::filesystem::table::{Area, Body, EXTERNAL, Key, SharedTable, TOP};

const NAME_MAX: usize = 255;

/// A directory, made ready for any number of lookups.
enum Directory {
    Top,
    External,
    Disk(DiskDirectory),
    Indexed(IndexedDirectory),
    Removed,
}

/// Hands each request to the part of the view that its node belongs to.
pub(crate) struct Namespace {
    table: SharedTable,
    kernel: Arc<KernelCache>,
    disk: Arc<DiskFiles>,
    cells: Arc<CellFiles>,
    top: Arc<TopLevel>,
    listings: Listings,
}

impl Namespace {
    pub(crate) fn new(
        table: SharedTable,
        kernel: Arc<KernelCache>,
        disk: Arc<DiskFiles>,
        cells: Arc<CellFiles>,
        top: Arc<TopLevel>,
    ) -> Self {
        Self {
            table,
            kernel,
            disk,
            cells,
            top,
            listings: Listings::default(),
        }
    }

    pub(crate) fn lookup(&self, parent: Ino, name: &OsStr) -> Result<Lookup> {
        if name.len() > NAME_MAX {
            return Err(Errno::NAMETOOLONG);
        }
        match self.directory(parent)? {
            Directory::Disk(directory) => self.disk.lookup(&directory, name, true),
            directory => self.lookup_in(&directory, name),
        }
    }

    /// Like [`Self::lookup`], for a request of the thread `pid`.
    pub(crate) fn lookup_for(&self, pid: u32, parent: Ino, name: &OsStr) -> Result<Lookup> {
        if !Buck2Name::may_be(name) {
            return self.lookup(parent, name);
        }
        let gate = &self.cells.gate.build_tools;
        let text = match gate.buck2_name(pid, parent, name) {
            Some(Buck2Name::CellsConfig(config)) => gate.buck2_text(&config),
            Some(Buck2Name::RootMarker) => return Ok(Lookup::Absent { keep: false }),
            None => return Ok(self.uncached_for_buck2(name, self.lookup(parent, name)?)),
        };
        let area = Arc::new(Area::Generated);
        let key = Key::indexed(&area, Path::new(&text), Stamp::default());
        let (size, body) = (text.len(), Body::Buck2Config(text.into()));
        let ino = self
            .table
            .lock()
            .remember(key, &area, body, FileType::RegularFile);
        Ok(Lookup::Found(buck2_config(ino, size)))
    }

    /// Keeps the kernel from caching a file that Buck2 must not get from the cache.
    fn uncached_for_buck2(&self, name: &OsStr, mut lookup: Lookup) -> Lookup {
        if let Lookup::Found(found) = &mut lookup
            && Buck2Name::may_be(name)
            && found.attr.kind == FileType::RegularFile
        {
            let table = self.table.lock();
            let node = table.get(found.attr.ino);
            found.keep_name &= node.is_ok_and(|node| matches!(*node.area, Area::Cell(_)));
        }
        lookup
    }

    pub(crate) fn forget(&self, ino: Ino, count: u64) {
        self.table.forget(ino, count);
    }

    pub(crate) fn getattr(&self, ino: Ino) -> Result<Found> {
        if let Some(stub) = stub_attributes(ino) {
            return Ok(stub);
        }
        let table = self.table.lock();
        match &table.get(ino)?.body {
            Body::Virtual => {
                drop(table);
                Ok(self.top.getattr(ino))
            }
            Body::Disk { .. } => {
                drop(table);
                self.disk.getattr(ino)
            }
            Body::Indexed | Body::Pinned(_) => {
                drop(table);
                self.cells.getattr(ino)
            }
            Body::GeneratedLink(target) => Ok(Found::new(Attr::link(ino, target), false)),
            Body::Buck2Config(text) => Ok(buck2_config(ino, text.len())),
        }
    }

    /// Offers `add` the entries after `offset`, each with its own offset, until it says that it
    /// is full. Each one that it takes, other than `.` and `..`, is counted as a lookup.
    pub(crate) fn list(
        &self,
        ino: Ino,
        offset: u64,
        mut add: impl FnMut(u64, &OsStr, &Found) -> bool,
    ) -> Result<()> {
        let mut is_at_end = true;
        if offset != END {
            self.list_entries(ino, offset, |offset, name, found| {
                is_at_end = false;
                add(offset, name, found)
            })?;
        }
        // With no request to open a directory, there is no flag against caching its listing. But
        // the kernel does not use a listing whose pages were gone when it came to the end.
        if is_at_end && !self.may_keep_listing(ino) {
            self.kernel.drop_content(ino);
        }
        Ok(())
    }

    fn may_keep_listing(&self, ino: Ino) -> bool {
        let table = self.table.lock();
        match table.get(ino) {
            // Such a mount opens directories, and does not ask for their listings to be kept.
            _ if self.kernel.mode == Cache::None => true,
            Ok(node) if node.is_on_disk() => self.disk.is_cacheable(&table, ino),
            Ok(node) => !table.shown.is_gated_by_name(&node.area),
            Err(_) => true,
        }
    }

    fn list_entries(
        &self,
        ino: Ino,
        offset: u64,
        mut add: impl FnMut(u64, &OsStr, &Found) -> bool,
    ) -> Result<()> {
        let directory = self.directory(ino)?;
        let listing = match self.listings.resume(ino).filter(|_| offset > 0) {
            Some(listing) => listing,
            None => self.listings.start(ino, self.names(&directory)?),
        };
        let parent = self
            .table
            .lock()
            .get(ino)?
            .links
            .first()
            .map_or(ino, |link| link.parent);
        let last_dot = if listing.is_empty() { END } else { DOTS };
        for (at, name, ino) in [(1, ".", ino), (last_dot, "..", parent)] {
            let attr = Attr::synthetic(ino, FileType::Directory, UNIX_EPOCH);
            if at > offset && add(at, OsStr::new(name), &Found::new(attr, false)) {
                return Ok(());
            }
        }
        let mut has_added = offset < DOTS;
        let first = listing.partition_point(|entry| entry.0 <= offset);
        for (index, (at, name)) in listing.iter().enumerate().skip(first) {
            let at = if index + 1 == listing.len() { END } else { *at };
            let lookup = self.lookup_in(&directory, name);
            let found = match lookup.map(|lookup| self.uncached_for_buck2(name, lookup)) {
                Ok(Lookup::Found(found)) => found,
                Ok(Lookup::Absent { .. }) => continue,
                // In a directory that cannot be searched, or at a dead mount, there is only a name.
                Err(Errno::ACCESS | Errno::NOTCONN | Errno::STALE) => stub(false),
                // The entries so far have been counted, so they must reach the kernel.
                Err(_) if has_added => return Ok(()),
                Err(error) => return Err(error),
            };
            if add(at, name, &found) {
                self.forget(found.attr.ino, 1);
                return Ok(());
            }
            has_added = true;
        }
        self.listings.finish(&listing);
        Ok(())
    }

    pub(crate) fn is_empty(&self, ino: Ino) -> Result<bool> {
        Ok(self.names(&self.directory(ino)?)?.is_empty())
    }

    fn directory(&self, ino: Ino) -> Result<Directory> {
        let table = self.table.lock();
        Ok(match table.get(ino)?.body {
            _ if ino == TOP => Directory::Top,
            _ if ino == EXTERNAL => Directory::External,
            Body::Disk { .. } => {
                drop(table);
                Directory::Disk(self.disk.open_directory(ino)?)
            }
            Body::Indexed => Directory::Indexed(IndexedDirectory::of(&table, ino)?),
            Body::Virtual | Body::Pinned(_) | Body::GeneratedLink(_) | Body::Buck2Config(_) => {
                Directory::Removed
            }
        })
    }

    fn lookup_in(&self, directory: &Directory, name: &OsStr) -> Result<Lookup> {
        match directory {
            Directory::Top => self.top.lookup(name),
            Directory::External => Ok(self.top.lookup_external(name)),
            Directory::Disk(directory) => self.disk.lookup(directory, name, false),
            Directory::Indexed(directory) => self.cells.lookup(directory, name),
            Directory::Removed => Ok(Lookup::Absent { keep: false }),
        }
    }

    /// The names that may be in a directory. A lookup has the last word on each.
    fn names(&self, directory: &Directory) -> Result<Vec<OsString>> {
        match directory {
            Directory::Top => Ok(self.top.names()),
            Directory::External => Ok(self.top.external_names()),
            Directory::Disk(directory) => directory.names(),
            Directory::Indexed(directory) => self.cells.names(directory),
            Directory::Removed => Ok(Vec::new()),
        }
    }
}

fn buck2_config(ino: Ino, size: usize) -> Found {
    let mut attr = Attr::synthetic(ino, FileType::RegularFile, UNIX_EPOCH);
    attr.size = size as u64;
    Found::new(attr, false)
}
