//! Lookups and attributes of files on disk, and what the kernel may keep of them.
//!
//! inotify reports a direct change only after its author has gone on, so a program that starts
//! next could still find the old name in the kernel's cache, and write to a file that is gone.
//! Under [`Cache::Safe`] the kernel therefore keeps no name, listing or directory attribute of the
//! repository. A file's attributes and pages stay cached, since each path that leads to the file
//! ends in a lookup, which renews the first and checks the second.

use std::ffi::{OsStr, OsString};
use std::sync::Arc;
use std::time::Duration;

use rustix::fs::CWD;
use rustix::io::{Errno, Result};

use super::descriptors::Descriptors;
use super::directory::DiskDirectory;
use crate::cell::tree::Stamp;
use crate::view::backend::CheckoutFile;
use crate::view::filesystem::attr::{Attr, Found, Ino, Lookup, hash};
use crate::view::filesystem::kernel_cache::KernelCache;
use crate::view::filesystem::options::{Cache, Options};
use crate::view::filesystem::stat::Stat;
use crate::view::filesystem::table::{Area, Body, Handle, InodeTable, Key, Link, SharedTable, TOP};

/// How long a request waits for its turn to drop outdated pages.
const PAGE_LOCK_TIMEOUT: Duration = Duration::from_millis(500);

pub(crate) struct DiskFiles {
    pub(crate) descriptors: Descriptors,
    table: SharedTable,
    kernel: Arc<KernelCache>,
    repo_device: (u32, u32),
    /// The identity of the mount point's parent, and the mount point's name. Looking at it, should
    /// it lie in the repository, would be a request to ourselves.
    mount_point: Option<(u64, OsString)>,
}

impl DiskFiles {
    pub(crate) fn new(
        options: &Options,
        table: SharedTable,
        kernel: Arc<KernelCache>,
    ) -> Result<Self> {
        let point = &options.placement.point;
        let parent = point.parent().and_then(|parent| Stat::at(CWD, parent).ok());
        let mount_point = parent.zip(point.file_name());
        Ok(Self {
            descriptors: Descriptors {
                table: table.clone(),
            },
            table,
            kernel,
            repo_device: Stat::at(CWD, &options.repo)?.device(),
            mount_point: mount_point.map(|(parent, name)| (parent.identity(), name.into())),
        })
    }

    pub(crate) fn key(&self, area: &Area, stat: &Stat) -> Key {
        Key::on_disk(area, stat, self.repo_device)
    }

    /// Whether the kernel may keep this directory's names, listing and attributes. Nobody has a
    /// reason to reach an output except through the view.
    pub(crate) fn is_cacheable(&self, table: &InodeTable, directory: Ino) -> bool {
        table.is_watched(directory)
            && (self.kernel.mode != Cache::Safe || table.is_in_output(directory))
    }

    pub(crate) fn open_directory(&self, ino: Ino) -> Result<DiskDirectory> {
        self.directory(ino, self.descriptors.handle(ino)?)
    }

    pub(crate) fn directory(&self, ino: Ino, handle: Arc<Handle>) -> Result<DiskDirectory> {
        let table = self.table.lock();
        let node = table.get(ino)?;
        let mount_point = self
            .mount_point
            .as_ref()
            .filter(|(parent, _)| *parent == node.identity);
        let exclude = Some(&table.shown.exclude).filter(|exclude| !exclude.is_empty());
        Ok(DiskDirectory {
            ino,
            handle,
            area: Arc::clone(&node.area),
            is_cacheable: self.is_cacheable(&table, ino),
            mount_point: mount_point.map(|(_, name)| name.clone()),
            exclude: exclude.and_then(|exclude| Some((table.repo_path(ino)?, Arc::clone(exclude)))),
        })
    }

    /// What is at `name`, unless it is hidden.
    pub(crate) fn stat(&self, directory: &DiskDirectory, name: &OsStr) -> Result<Option<Stat>> {
        if directory.hides(name) {
            return Ok(None);
        }
        match Stat::at(&directory.handle, name) {
            // Two mounts inside one repository would show each other without end.
            Ok(stat) if stat.is_mount_point() && self.kernel.is_view(stat.device()) => Ok(None),
            Ok(stat) => Ok(Some(stat)),
            Err(Errno::NOENT) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// With `to_use`, the caller is about to use the file and has not just listed it, so it is
    /// worth holding open.
    pub(crate) fn lookup(
        &self,
        directory: &DiskDirectory,
        name: &OsStr,
        to_use: bool,
    ) -> Result<Lookup> {
        let link = Link::new(directory.ino, name);
        let absent = Lookup::Absent {
            keep: directory.is_cacheable,
        };
        let Some(mut stat) = self.stat(directory, name)? else {
            return Ok(self.lookup_generated_link(link).unwrap_or(absent));
        };
        let mut handle = None;
        if (to_use || stat.is_directory()) && !self.is_held(&directory.area, &stat) {
            let opened = match Handle::at(&directory.handle, name) {
                Err(Errno::NOENT) => return Ok(absent),
                opened => opened?,
            };
            stat = Stat::of(&opened)?;
            handle = Some(opened);
        }
        let found = self.add_node(Some(link), &directory.area, stat, handle.as_ref())?;
        Ok(Lookup::Found(found))
    }

    /// Whether the file has a descriptor already, and a watch if it needs one.
    fn is_held(&self, area: &Area, stat: &Stat) -> bool {
        let mut table = self.table.lock();
        table.find(self.key(area, stat)).is_some_and(|ino| {
            table.handles.get(ino).is_some() && (!stat.is_directory() || table.is_watched(ino))
        })
    }

    /// A link that a tool must find among the sources. It is in no listing, so Git never sees it.
    fn lookup_generated_link(&self, link: Link) -> Option<Lookup> {
        let mut table = self.table.lock();
        let files = &table.shown.composition.checkout_files;
        if files.is_empty() {
            return None;
        }
        let path = table.repo_path(link.parent)?.join(&*link.name);
        let CheckoutFile::Link(target) = files.get(&path)? else {
            return None;
        };
        let area = Arc::new(Area::Generated);
        let key = Key::indexed(&area, &path, Stamp(hash(target)));
        let mut attr = Attr::link(0, target);
        let body = Body::GeneratedLink(target.as_path().into());
        attr.ino = table.remember(key, &area, body, attr.kind);
        table.link(attr.ino, link);
        Some(Lookup::Found(Found::new(attr, false)))
    }

    /// Counts a lookup of a file, and starts to watch it if it is a directory.
    pub(crate) fn add_node(
        &self,
        link: Option<Link>,
        area: &Arc<Area>,
        mut stat: Stat,
        handle: Option<&Arc<Handle>>,
    ) -> Result<Found> {
        let key = self.key(area, &stat);
        let parent = link.as_ref().map(|link| link.parent);
        let mut table = self.table.lock();
        let was_known = table.find(key).is_some();
        let ino = table.remember(key, area, Body::disk(&stat), stat.kind());
        // A file that comes back under another name may have changed where nothing is watched.
        let mut comes_back = false;
        if let Some(link) = link {
            let owner = table.child(link.parent, &link.name);
            comes_back = was_known && owner != Some(ino);
            if let Some(owner) =
                owner.filter(|&owner| owner != ino && table.is_watched(link.parent))
            {
                table.former_owners.entry(link.clone()).or_insert(owner);
            }
            if !table.link(ino, link) {
                drop(table);
                self.table.forget(ino, 1);
                return Err(Errno::STALE);
            }
        }
        if let Some(handle) = handle {
            table.hold(ino, key.identity, handle);
            // These have no name that they could be opened by again.
            if parent.is_none_or(|parent| parent == TOP) {
                table.handles.keep(ino);
            }
            if stat.is_directory() && **area == Area::Source && !table.is_watched(ino) {
                table.watch(ino, handle);
                // Only what is read after the watch began is sure to be followed.
                stat = Stat::of(handle).unwrap_or(stat);
            }
        }
        let found = Found {
            attr: stat.attr(ino),
            keep_name: match parent {
                Some(TOP) => self.is_cacheable(&table, ino),
                Some(parent) => self.is_cacheable(&table, parent),
                None => false,
            },
            keep_attr: self.may_keep_attributes(&table, ino),
        };
        if let Some(parent) = parent.filter(|_| found.keep_name && found.attr.is_small_file()) {
            table.mark_unread(ino, parent);
        }
        if comes_back {
            table.set_version(ino, stat.version());
        }
        drop(table);
        if comes_back || !found.keep_name {
            let dropped = self.drop_outdated_pages(ino, &stat);
            dropped.inspect_err(|_| self.table.forget(ino, 1))?;
        }
        Ok(found)
    }

    pub(crate) fn getattr(&self, ino: Ino) -> Result<Found> {
        let stat = Stat::of(self.descriptors.handle(ino)?)?;
        let found = self.found(ino, &stat);
        if !found.keep_attr {
            self.drop_outdated_pages(ino, &stat)?;
        }
        Ok(found)
    }

    /// The answer that carries the attributes `stat`.
    pub(crate) fn found(&self, ino: Ino, stat: &Stat) -> Found {
        Found::new(
            stat.attr(ino),
            self.may_keep_attributes(&self.table.lock(), ino),
        )
    }

    fn may_keep_attributes(&self, table: &InodeTable, ino: Ino) -> bool {
        match table.get(ino) {
            Ok(node) if node.is_directory() => self.is_cacheable(table, ino),
            Ok(node) => node.links.iter().any(|link| table.is_watched(link.parent)),
            Err(_) => false,
        }
    }

    /// The kernel takes new attributes, but keeps a file's pages if its size is the same.
    ///
    /// If this cannot have its turn, `ESTALE` makes the kernel ask again.
    fn drop_outdated_pages(&self, ino: Ino, stat: &Stat) -> Result<()> {
        if self.kernel.mode == Cache::None || stat.is_directory() {
            return Ok(());
        }
        let pages = self.table.lock().pages(ino).copied();
        let Some(pages) = pages.filter(|pages| pages.version != Some(stat.version())) else {
            return Ok(());
        };
        // This is decided before the drop, so that every page read after it is at least this new.
        let version = stat.stable_version();
        if pages.fills != pages.dropped_at {
            let _turn = self
                .kernel
                .lock_pages(PAGE_LOCK_TIMEOUT)
                .ok_or(Errno::STALE)?;
            self.kernel.drop_content(ino);
        }
        if let Some(now) = self.table.lock().pages(ino) {
            now.dropped_at = pages.fills;
            // A read that came meanwhile was after `stat`, so it cannot have brought older bytes.
            now.version = version;
        }
        Ok(())
    }
}
