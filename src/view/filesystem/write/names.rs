//! Making, removing and moving names.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;

use rustix::fs::{AtFlags, CWD, FileType, Mode, OFlags, RenameFlags};
use rustix::io::{Errno, Result};

use super::Caller;
use crate::view::filesystem::beside::{Entry, Turn};
use crate::view::filesystem::handle::{Access, Handle};
use crate::view::filesystem::read::RealDirectory;
use crate::view::filesystem::table::{Area, Link};
use crate::view::filesystem::{Found, Ino, Stat, View};

/// Before each query Watchman creates a file with such a name, and waits for the event. So that
/// succeeds even where nothing can be written, and the file is gone at once.
const WATCHMAN_COOKIE: &[u8] = b".watchman-cookie-";

/// Something to create. A mode has had the caller's umask taken from it.
#[derive(Debug, Clone)]
pub(crate) enum NewNode {
    /// Without `exclusive`, a file that has just appeared beside the view is opened instead.
    File {
        mode: u32,
        exclusive: bool,
    },
    /// A file with no name, for `O_TMPFILE`.
    Nameless {
        mode: u32,
    },
    Directory {
        mode: u32,
    },
    Special {
        mode: u32,
        device: u32,
    },
    Symlink(PathBuf),
}

impl NewNode {
    fn mode(&self) -> Option<u32> {
        match *self {
            Self::File { mode, .. } | Self::Nameless { mode } => Some(mode),
            Self::Directory { mode } | Self::Special { mode, .. } => Some(mode),
            Self::Symlink(_) => None,
        }
    }

    fn make(&self, directory: &Handle, name: &OsStr) -> Result<Arc<Handle>> {
        let mode = Mode::from_raw_mode(self.mode().unwrap_or_default());
        let open = |name: &OsStr, flags: OFlags| {
            rustix::fs::openat(directory, name, flags | OFlags::CLOEXEC, mode)
        };
        match *self {
            Self::File { .. } => {
                // A read-only file can be written only through the descriptor that made it.
                let (flags, access) = match mode.intersects(Mode::WUSR | Mode::XUSR) {
                    true => (OFlags::RDONLY, Access::Read),
                    false => (OFlags::RDWR, Access::ReadWrite),
                };
                let fd = open(name, flags | OFlags::CREATE | OFlags::EXCL)?;
                return Ok(Handle::new(fd, access));
            }
            Self::Nameless { .. } => {
                let fd = open(OsStr::new("."), OFlags::TMPFILE | OFlags::RDWR)?;
                let reader = Handle::new(fd, Access::ReadWrite).reopen(OFlags::RDONLY)?;
                return Ok(Handle::new(reader, Access::Read));
            }
            Self::Directory { .. } => rustix::fs::mkdirat(directory, name, mode)?,
            Self::Special { mode: raw, device } => {
                rustix::fs::mknodat(
                    directory,
                    name,
                    FileType::from_raw_mode(raw),
                    mode,
                    device.into(),
                )?;
            }
            Self::Symlink(ref target) => rustix::fs::symlinkat(target, directory, name)?,
        }
        Handle::at(directory, name)
    }
}

impl View {
    pub(crate) fn create(
        &self,
        caller: Caller,
        parent: Ino,
        name: &OsStr,
        new: &NewNode,
    ) -> Result<Found> {
        let directory = match self.directory_to_add_to(parent, name) {
            Err(Errno::ROFS) if name.as_bytes().starts_with(WATCHMAN_COOKIE) => {
                return Ok(self.ghost(false));
            }
            directory => directory?,
        };
        // No patch could hold one.
        let is_special = matches!(*new, NewNode::Special { mode, .. } if !FileType::from_raw_mode(mode).is_file());
        if is_special && matches!(*directory.area, Area::Cell(_)) {
            return Err(Errno::PERM);
        }
        let link = (!matches!(new, NewNode::Nameless { .. })).then(|| Link::new(parent, name));
        let entry = self.ledger.enter();
        let handle = match caller.creating(|| new.make(&directory.handle, name)) {
            // The kernel remembered the name as absent. This makes it look again, and then check
            // the caller's right to the file that is there.
            Err(Errno::EXIST)
                if matches!(
                    new,
                    NewNode::File {
                        exclusive: false,
                        ..
                    }
                ) =>
            {
                Err(Errno::STALE)
            }
            made => made,
        }?;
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
        let found = self.adopt(link.clone(), &directory.area, stat, Some(&handle))?;
        if let Some(link) = &link {
            if masked != 0 {
                entry.touched(link, found.attr.ino);
            }
            self.done(entry, &[(link, Turn::Arrived)]);
        }
        Ok(found)
    }

    pub(crate) fn link(&self, ino: Ino, parent: Ino, name: &OsStr) -> Result<Found> {
        let directory = self.directory_to_add_to(parent, name)?;
        if self.table.lock().get(ino)?.area != directory.area {
            return Err(Errno::XDEV);
        }
        let (handle, link) = (self.writable(ino)?, Link::new(parent, name));
        let entry = self.ledger.enter();
        let ((), stat) = self.tracking_version(ino, &handle, || {
            rustix::fs::linkat(
                CWD,
                handle.path(),
                &directory.handle,
                name,
                AtFlags::SYMLINK_FOLLOW,
            )
        })?;
        self.done(entry, &[(&link, Turn::Arrived)]);
        self.adopt(Some(link), &directory.area, stat, None)
    }

    pub(crate) fn remove(&self, parent: Ino, name: &OsStr, is_directory: bool) -> Result<()> {
        let directory = self.writable_directory(parent)?;
        let link = Link::new(parent, name);
        let covered = self.cover(&link)?;
        let entry = self.ledger.enter();
        let flags = if is_directory {
            AtFlags::REMOVEDIR
        } else {
            AtFlags::empty()
        };
        match self.moving(&link, || {
            rustix::fs::unlinkat(&directory.handle, name, flags)
        }) {
            Err(Errno::NOENT) if covered => {}
            removed => removed?,
        }
        self.table.lock().unlink(&link);
        self.done(entry, &[(&link, Turn::Left)]);
        Ok(())
    }

    pub(crate) fn rename(
        &self,
        from: (Ino, &OsStr),
        to: (Ino, &OsStr),
        flags: RenameFlags,
    ) -> Result<()> {
        let source = self.writable_directory(from.0)?;
        let target = self.directory_to_add_to(to.0, to.1)?;
        if source.area != target.area {
            return Err(Errno::XDEV);
        }
        if flags.contains(RenameFlags::WHITEOUT) {
            return Err(Errno::INVAL);
        }
        let exchange = flags.contains(RenameFlags::EXCHANGE);
        let (from, to) = (Link::new(from.0, from.1), Link::new(to.0, to.1));
        self.lift(&from)?;
        let replaced = match exchange {
            true => self.lift(&to).map(|()| None)?,
            false => self.to_cover(&to)?,
        };
        let entry = self.ledger.enter();
        let rename = || {
            rustix::fs::renameat_with(
                &source.handle,
                &*from.name,
                &target.handle,
                &*to.name,
                flags,
            )
        };
        self.moving(&from, || self.moving(&to, rename))?;
        let covered = replaced.map_or(Ok(()), |replaced| self.cover_now(&replaced));
        let mut table = self.table.lock();
        let moved = table.child(from.parent, &from.name);
        let other = table.child(to.parent, &to.name);
        // Each takes its new name before it loses the old, so neither is ever without one.
        if let Some(moved) = moved {
            table.link(moved, to.clone());
        }
        match other.filter(|_| exchange) {
            Some(other) => drop(table.link(other, from.clone())),
            None => drop(table.unlink(&from)),
        }
        drop(table);
        let mut turns = Vec::new();
        let moves = [(&from, &to, &target), (&to, &from, &source)];
        for (left, arrived, directory) in &moves[..1 + usize::from(exchange)] {
            turns.extend([(*left, Turn::Left), (*arrived, Turn::Arrived)]);
            if self.has_changed_beside(directory, arrived) {
                entry.outdated(arrived);
            }
        }
        self.done(entry, &turns);
        covered
    }

    fn has_changed_beside(&self, directory: &RealDirectory, link: &Link) -> bool {
        let Ok(now) = Stat::at(&directory.handle, &*link.name) else {
            return false;
        };
        let table = self.table.lock();
        let known = table.child(link.parent, &link.name);
        table.is_watched(link.parent) && !known.is_some_and(|ino| table.is_current(ino, &now))
    }

    fn directory_to_add_to(&self, parent: Ino, name: &OsStr) -> Result<RealDirectory> {
        let directory = self.writable_directory(parent)?;
        match directory.hides(name) {
            true => Err(Errno::PERM),
            false => Ok(directory),
        }
    }

    /// Runs an operation that takes this name from its file. The file is opened first, since
    /// someone may have it open and it cannot be found afterwards.
    fn moving(&self, link: &Link, operation: impl FnOnce() -> Result<()>) -> Result<()> {
        let known = self.table.lock().child(link.parent, &link.name);
        let real = known.filter(|&ino| self.is_real(ino));
        match real.and_then(|ino| Some((ino, self.handle(ino).ok()?))) {
            Some((ino, handle)) => {
                self.tracking_version(ino, &handle, operation)?;
                let mut table = self.table.lock();
                // Other requests may have pushed it out of the cache in the meantime.
                if let Ok(identity) = table.get(ino).map(|node| node.identity) {
                    table.hold(ino, identity, &handle);
                }
                Ok(())
            }
            None => operation(),
        }
    }

    /// Notes the events that a finished operation caused, and tells the update loop.
    fn done(&self, entry: Entry<'_>, turns: &[(&Link, Turn)]) {
        let table = self.table.lock();
        for (link, turn) in turns
            .iter()
            .filter(|(link, _)| table.is_watched(link.parent))
        {
            entry.expect(link, *turn);
        }
        drop((table, entry));
        for (link, _) in turns {
            self.tell_saved(link);
        }
    }
}
