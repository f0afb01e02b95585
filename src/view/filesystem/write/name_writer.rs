//! Making, removing and moving names.

use std::ffi::OsStr;
use std::path::PathBuf;
use std::sync::Arc;

use rustix::fs::{AtFlags, CWD, FileType, Mode, RenameFlags};
use rustix::io::{Errno, Result};

use super::caller::Caller;
use super::new_node::NewNode;
use super::overlay::Overlay;
use super::tracker::ChangeTracker;
use crate::view::filesystem::attr::{Found, Ino};
use crate::view::filesystem::direct_changes::{NameChange, Operation};
use crate::view::filesystem::disk::{DiskDirectory, DiskFiles};
use crate::view::filesystem::events::{is_watchman_cookie, stub};
use crate::view::filesystem::stat::Stat;
use crate::view::filesystem::table::{Area, Link, SharedTable};

pub(crate) struct NameWriter {
    /// The mount point, if it lies in a Git checkout.
    pub(crate) point_in_checkout: Option<PathBuf>,
    pub(crate) table: SharedTable,
    pub(crate) disk: Arc<DiskFiles>,
    pub(crate) overlay: Arc<Overlay>,
    pub(crate) tracker: Arc<ChangeTracker>,
}

impl NameWriter {
    pub(crate) fn create(
        &self,
        caller: Caller,
        parent: Ino,
        name: &OsStr,
        new: &NewNode,
    ) -> Result<Found> {
        let directory = match self.directory_to_add_to(parent, name) {
            // Watchman needs only the event, so its cookie is made even in a cell, and is gone at once.
            Err(Errno::ROFS) if is_watchman_cookie(name) => return Ok(stub(false)),
            directory => directory?,
        };
        // No patch could hold a special file.
        if new.is_special() && matches!(*directory.area, Area::Cell(_)) {
            return Err(Errno::PERM);
        }
        let link = (!matches!(new, NewNode::Nameless { .. })).then(|| Link::new(parent, name));
        let may_open_existing = matches!(
            new,
            NewNode::File {
                exclusive: false,
                ..
            }
        );
        let operation = self.tracker.expected.begin();
        let handle = match caller.creating(|| new.make(&directory.handle, name)) {
            // The kernel took the name for absent. This makes it look again, and then check the
            // caller's right to the file that is there.
            Err(Errno::EXIST) if may_open_existing => return Err(Errno::STALE),
            made => made?,
        };
        let mut stat = Stat::of(&handle)?;
        let attr = stat.attr(0);
        let masked = new.mode().unwrap_or_default() & 0o777 & !u32::from(attr.mode);
        // The daemon's own umask has no say.
        if masked != 0 && attr.uid == caller.uid && attr.kind != FileType::Symlink {
            rustix::fs::chmod(
                handle.path(),
                Mode::from_raw_mode(u32::from(attr.mode) | masked),
            )?;
            stat = Stat::of(&handle)?;
        }
        let found = self
            .disk
            .add_node(link.clone(), &directory.area, stat, Some(&handle))?;
        if let Some(link) = &link {
            if masked != 0 {
                operation.expect_modification(link, found.attr.ino);
            }
            self.tracker.finish(operation, &[(link, NameChange::Added)]);
        }
        Ok(found)
    }

    pub(crate) fn link(&self, ino: Ino, parent: Ino, name: &OsStr) -> Result<Found> {
        let directory = self.directory_to_add_to(parent, name)?;
        if self.table.lock().get(ino)?.area != directory.area {
            return Err(Errno::XDEV);
        }
        let handle = self.overlay.writable(ino)?;
        let link = Link::new(parent, name);
        let operation = self.tracker.expected.begin();
        let ((), stat) = self.tracker.tracking_version(ino, &handle, || {
            rustix::fs::linkat(
                CWD,
                handle.path(),
                &directory.handle,
                name,
                AtFlags::SYMLINK_FOLLOW,
            )
        })?;
        self.tracker
            .finish(operation, &[(&link, NameChange::Added)]);
        self.disk.add_node(Some(link), &directory.area, stat, None)
    }

    pub(crate) fn remove(
        &self,
        caller: Caller,
        parent: Ino,
        name: &OsStr,
        is_directory: bool,
    ) -> Result<()> {
        if let Some(point) = &self.point_in_checkout
            && caller.is_git_cleaning_around(point)
        {
            return Err(Errno::ROFS);
        }
        let directory = self.overlay.writable_directory(parent)?;
        let link = Link::new(parent, name);
        let was_in_cell = self.overlay.whiteout(&link)?;
        let operation = self.tracker.expected.begin();
        let flags = if is_directory {
            AtFlags::REMOVEDIR
        } else {
            AtFlags::empty()
        };
        match self.taking_name(&link, || {
            rustix::fs::unlinkat(&directory.handle, name, flags)
        }) {
            Err(Errno::NOENT) if was_in_cell => {}
            removed => removed?,
        }
        self.table.lock().unlink(&link);
        self.tracker
            .finish(operation, &[(&link, NameChange::Removed)]);
        Ok(())
    }

    pub(crate) fn rename(
        &self,
        from: (Ino, &OsStr),
        to: (Ino, &OsStr),
        flags: RenameFlags,
    ) -> Result<()> {
        let source = self.overlay.writable_directory(from.0)?;
        let target = self.directory_to_add_to(to.0, to.1)?;
        if source.area != target.area {
            return Err(Errno::XDEV);
        }
        if flags.contains(RenameFlags::WHITEOUT) {
            return Err(Errno::INVAL);
        }
        let is_exchange = flags.contains(RenameFlags::EXCHANGE);
        let from = Link::new(from.0, from.1);
        let to = Link::new(to.0, to.1);
        self.overlay.copy_up(&from)?;
        let replaced = if is_exchange {
            self.overlay.copy_up(&to)?;
            None
        } else {
            self.overlay.to_whiteout(&to)?
        };

        let operation = self.tracker.expected.begin();
        let rename = || {
            rustix::fs::renameat_with(
                &source.handle,
                &*from.name,
                &target.handle,
                &*to.name,
                flags,
            )
        };
        self.taking_name(&from, || self.taking_name(&to, rename))?;
        let hidden = replaced.map_or(Ok(()), |replaced| self.overlay.add_whiteout(&replaced));
        self.move_links(&from, &to, is_exchange);

        let mut changes = vec![(&from, NameChange::Removed), (&to, NameChange::Added)];
        self.check_moved(&operation, &source, &target, &to);
        if is_exchange {
            changes.extend([(&to, NameChange::Removed), (&from, NameChange::Added)]);
            self.check_moved(&operation, &target, &source, &from);
        }
        self.tracker.finish(operation, &changes);
        hidden
    }

    fn move_links(&self, from: &Link, to: &Link, is_exchange: bool) {
        let mut table = self.table.lock();
        let moved = table.child(from.parent, &from.name);
        let other = table.child(to.parent, &to.name);
        // Each takes its new name before it loses the old, so neither is ever without one.
        if let Some(moved) = moved {
            table.link(moved, to.clone());
        }
        if let Some(other) = other.filter(|_| is_exchange) {
            table.link(other, from.clone());
        } else {
            table.unlink(from);
        }
    }

    /// The kernel moves what it has cached along with a file. This has that checked where it may be
    /// wrong at the file's new name, `link`.
    fn check_moved(
        &self,
        operation: &Operation<'_>,
        left: &DiskDirectory,
        entered: &DiskDirectory,
        link: &Link,
    ) {
        let now = Stat::at(&entered.handle, &*link.name);
        let table = self.table.lock();
        if !table.is_watched(link.parent) {
            return;
        }
        let moved = table.child(link.parent, &link.name);
        if now.is_ok_and(|now| !moved.is_some_and(|ino| table.is_current(ino, &now))) {
            operation.ask_for_check(link);
        }
        if let Some(moved) = moved.filter(|_| left.is_cacheable && !entered.is_cacheable) {
            let nodes = table
                .subtree(moved)
                .into_iter()
                .filter_map(|ino| table.get(ino).ok());
            for link in nodes.flat_map(|node| &node.links) {
                operation.ask_to_expire(link);
            }
        }
    }

    fn directory_to_add_to(&self, parent: Ino, name: &OsStr) -> Result<DiskDirectory> {
        let directory = self.overlay.writable_directory(parent)?;
        if directory.hides(name) {
            return Err(Errno::PERM);
        }
        Ok(directory)
    }

    /// Runs an operation that takes this name from its file. The file is opened first, since
    /// someone may have it open and it cannot be found afterwards.
    fn taking_name(&self, link: &Link, operation: impl FnOnce() -> Result<()>) -> Result<()> {
        let table = self.table.lock();
        let known = table
            .child(link.parent, &link.name)
            .filter(|&ino| table.is_on_disk(ino));
        drop(table);
        let opened = known.and_then(|ino| Some((ino, self.disk.descriptors.handle(ino).ok()?)));
        let Some((ino, handle)) = opened else {
            return operation();
        };
        self.tracker.tracking_version(ino, &handle, operation)?;
        let mut table = self.table.lock();
        // Other requests may have pushed it out of the cache in the meantime.
        if let Ok(identity) = table.get(ino).map(|node| node.identity) {
            table.hold(ino, identity, &handle);
        }
        Ok(())
    }
}
