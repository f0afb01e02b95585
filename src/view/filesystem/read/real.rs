//! Lookups and attributes of files on disk.

use std::ffi::{OsStr, OsString};
use std::mem::MaybeUninit;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;

use rustix::fs::{FileType, Mode, OFlags, RawDir};
use rustix::io::{Errno, Result};

use super::push::is_worth_pushing;
use super::{Found, Lookup};
use crate::config::Patterns;
use crate::view::filesystem::handle::Handle;
use crate::view::filesystem::table::{Area, Arrival, Body, Key, Link, TOP};
use crate::view::filesystem::{Cache, Ino, Stat, View};

pub(in crate::view::filesystem) struct RealDirectory {
    pub(in crate::view::filesystem) ino: Ino,
    pub(in crate::view::filesystem) handle: Arc<Handle>,
    pub(in crate::view::filesystem) area: Arc<Area>,
    watched: bool,
    mount_point: Option<OsString>,
    /// Its path in the repository, if anything is excluded.
    exclude: Option<(PathBuf, Arc<Patterns>)>,
}

impl RealDirectory {
    pub(in crate::view::filesystem) fn hides(&self, name: &OsStr) -> bool {
        self.mount_point.as_deref() == Some(name)
            || (self.exclude.as_ref()).is_some_and(|(path, all)| all.contains(&path.join(name)))
    }

    pub(in crate::view::filesystem) fn names(&self) -> Result<Vec<OsString>> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        // Opening "." would need the permission to search, which listing does not.
        let fd = rustix::fs::open(self.handle.path(), flags, Mode::empty())?;
        let mut buffer = [MaybeUninit::uninit(); 32 << 10];
        let mut entries = RawDir::new(fd, &mut buffer);
        let mut names = Vec::new();
        while let Some(entry) = entries.next() {
            match entry.as_ref().map(|entry| entry.file_name().to_bytes()) {
                Ok(b"." | b"..") => {}
                Ok(name) => names.push(OsStr::from_bytes(name).to_owned()),
                Err(&Errno::NOENT) => break,
                Err(&error) => return Err(error),
            }
        }
        Ok(names)
    }
}

impl View {
    pub(in crate::view::filesystem) fn real_directory(
        &self,
        ino: Ino,
        handle: Arc<Handle>,
    ) -> Result<RealDirectory> {
        let table = self.table.lock();
        let node = table.get(ino)?;
        let own = self.mount_point.as_ref();
        let exclude = Some(&table.exclude).filter(|exclude| !exclude.is_empty());
        Ok(RealDirectory {
            ino,
            handle,
            area: Arc::clone(&node.area),
            watched: table.is_watched(ino),
            mount_point: own
                .filter(|own| own.0 == node.identity)
                .map(|own| own.1.clone()),
            exclude: exclude.and_then(|all| Some((table.repo_path(ino)?, Arc::clone(all)))),
        })
    }

    /// What is at `name`, unless it is hidden.
    pub(in crate::view::filesystem) fn stat_in(
        &self,
        directory: &RealDirectory,
        name: &OsStr,
    ) -> Result<Option<Stat>> {
        if directory.hides(name) {
            return Ok(None);
        }
        match Stat::at(&directory.handle, name) {
            Ok(stat) => Ok(Some(stat).filter(|stat| !self.is_another_view(stat))),
            Err(Errno::NOENT) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Two mounts inside one repository would show each other without end.
    fn is_another_view(&self, stat: &Stat) -> bool {
        stat.is_mount_point() && self.kernel().is_view(stat.device())
    }

    /// With `to_use`, the caller is about to use the file and has not just listed it, so it is
    /// worth holding open.
    pub(super) fn lookup_real(
        &self,
        directory: &RealDirectory,
        name: &OsStr,
        to_use: bool,
    ) -> Result<Lookup> {
        let absent = Lookup::Absent {
            keep: directory.watched,
        };
        let link = Link::new(directory.ino, name);
        let Some(stat) = self.stat_in(directory, name)? else {
            return Ok(absent);
        };
        if !to_use && !stat.is_directory() {
            return self
                .adopt(Some(link), &directory.area, stat, None)
                .map(Lookup::Found);
        }
        match Handle::at(&directory.handle, name) {
            Ok(handle) => {
                let stat = Stat::of(&handle)?;
                self.adopt(Some(link), &directory.area, stat, Some(&handle))
                    .map(Lookup::Found)
            }
            Err(Errno::NOENT) => Ok(absent),
            Err(error) => Err(error),
        }
    }

    /// Counts a lookup of a real file, and starts to watch it if it is a directory.
    pub(in crate::view::filesystem) fn adopt(
        &self,
        link: Option<Link>,
        area: &Arc<Area>,
        mut stat: Stat,
        handle: Option<&Arc<Handle>>,
    ) -> Result<Found> {
        let key = Key::real(area, &stat, self.repo_device);
        let parent = link.as_ref().map(|link| link.parent);
        let mut table = self.table.lock();
        // A file that comes back under another name may have changed where nothing is watched.
        let comes_back = table
            .find(key)
            .zip(link.as_ref())
            .is_some_and(|(known, link)| table.child(link.parent, &link.name) != Some(known));
        let ino = table.remember(Arrival {
            key,
            area,
            body: Body::Real {
                version: stat.version(),
            },
            is_directory: stat.is_directory(),
        });
        if link.is_some_and(|link| !table.link(ino, link)) {
            drop(table);
            self.forget(ino, 1);
            return Err(Errno::STALE);
        }
        if let Some(parent) = parent.filter(|_| is_worth_pushing(&stat.attr(ino))) {
            table.mark_unread(ino, parent);
        }
        if let Some(handle) = handle {
            table.hold(ino, key.identity, handle);
            // These have no name that they could be opened by again.
            if parent.is_none_or(|parent| parent == TOP) {
                table.handles.keep(ino);
            }
            if stat.is_directory() && **area == Area::Source && !table.is_watched(ino) {
                let watch = table.watches.add(&handle.path(), ino);
                if let Some(directory) = &mut table.get_mut(ino)?.directory {
                    directory.watch = watch;
                }
                // Only what is read after the watch began is sure to be followed.
                stat = Stat::of(handle).unwrap_or(stat);
            }
        }
        let keep_name = match parent {
            Some(TOP) => table.is_watched(ino),
            parent => parent.is_some_and(|parent| table.is_watched(parent)),
        };
        let keep_attr = if stat.is_directory() {
            table.is_watched(ino)
        } else {
            keep_name
        };
        drop(table);
        if comes_back || !keep_attr {
            self.drop_outdated_pages(ino, &stat);
        }
        Ok(Found {
            attr: stat.attr(ino),
            keep_name,
            keep_attr,
        })
    }

    pub(super) fn getattr_real(&self, ino: Ino) -> Result<Found> {
        let stat = Stat::of(self.handle(ino)?)?;
        let found = self.found_real(ino, &stat)?;
        if !found.keep_attr {
            self.drop_outdated_pages(ino, &stat);
        }
        Ok(found)
    }

    pub(in crate::view::filesystem) fn found_real(&self, ino: Ino, stat: &Stat) -> Result<Found> {
        let table = self.table.lock();
        let watched = match stat.is_directory() {
            true => table.is_watched(ino),
            false => table
                .get(ino)?
                .links
                .iter()
                .any(|link| table.is_watched(link.parent)),
        };
        Ok(Found::new(stat.attr(ino), watched))
    }

    /// Where nothing is watched, a change shows only in the attributes. The kernel asks for those
    /// at each open, but would keep the pages if the size is the same.
    fn drop_outdated_pages(&self, ino: Ino, stat: &Stat) {
        if self.cache == Cache::None
            || !matches!(stat.kind(), FileType::RegularFile | FileType::Directory)
        {
            return;
        }
        // Dropping waits for reads of the file, which the other threads must stay free to answer.
        let outdated = || self.table.lock().version(ino) != Some(stat.version());
        let patience = std::time::Duration::from_millis(100);
        if outdated()
            && let Some(_alone) = self.waiting_for_pages.try_lock_for(patience)
        {
            self.kernel().drop_content(ino);
            self.table.lock().set_version(ino, stat.version());
        }
    }
}
