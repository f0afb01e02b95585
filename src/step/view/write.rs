//! Changes. They go to the stage, or are refused and fail the step.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{self, AtFlags, Mode, OFlags, RenameFlags, Timestamps};
use rustix::io::{Errno, Result};

use super::nodes::Place;
use super::{Handle, View, Violation};
use crate::step::sight::Role;
use crate::view::filesystem::{Attr, Ino};

/// A staged directory must stay ours to read, move and remove.
const OWNER_ACCESS: u32 = 0o700;

/// What `setattr` may change. Owners are left as they are.
pub(super) struct Change {
    pub(super) mode: Option<u32>,
    pub(super) size: Option<u64>,
    pub(super) times: Option<Timestamps>,
    pub(super) handle: Option<u64>,
}

impl View {
    pub(super) fn refuse_write<T>(&mut self, path: PathBuf) -> Result<T> {
        self.trace.violations.insert(Violation::Write(path));
        Err(Errno::ACCESS)
    }

    /// The path of a name that the step may create, replace or remove: one in an output, or a
    /// temporary one beside an output. The kernel has looked the name up before.
    fn writable(&mut self, parent: Ino, name: &OsStr) -> Result<PathBuf> {
        let path = self.nodes.path(parent)?.join(name);
        let is_allowed = match (
            &self.nodes.get(parent)?.place,
            self.nodes.child(parent, name),
        ) {
            (_, Some(ino)) => matches!(self.nodes.get(ino)?.place, Place::Staged),
            (Place::Staged, None) => true,
            (Place::Above(directory), None) => {
                self.is_open(directory)
                    && matches!(self.sight.role(&path), Role::Own | Role::Source)
            }
            _ => false,
        };
        if is_allowed {
            Ok(path)
        } else {
            self.refuse_write(path)
        }
    }

    fn created(&mut self, parent: Ino, name: &OsStr, path: &Path) -> Result<Attr> {
        let attr = self.stage.stat(path)?;
        Ok(self.nodes.add(parent, name, Place::Staged, attr))
    }

    pub(super) fn create(&mut self, parent: Ino, name: &OsStr, mode: u32) -> Result<(Attr, u64)> {
        let path = self.writable(parent, name)?;
        let file = self
            .stage
            .open(&path, OFlags::RDWR | OFlags::CREATE | OFlags::EXCL, mode)?;
        let attr = self.created(parent, name, &path)?;
        Ok((attr, self.hand_out(Handle::File(attr.ino, Arc::new(file)))))
    }

    pub(super) fn make_directory(&mut self, parent: Ino, name: &OsStr, mode: u32) -> Result<Attr> {
        let path = self.writable(parent, name)?;
        fs::mkdirat(
            &self.stage.directory,
            &path,
            Mode::from_raw_mode(mode | OWNER_ACCESS),
        )?;
        self.created(parent, name, &path)
    }

    /// An output cannot hold a pipe or a socket. Elsewhere, making one is a write like any other.
    pub(super) fn make_special(&mut self, parent: Ino, name: &OsStr) -> Result<Attr> {
        self.writable(parent, name).and(Err(Errno::PERM))
    }

    pub(super) fn symlink(&mut self, parent: Ino, name: &OsStr, target: &Path) -> Result<Attr> {
        let path = self.writable(parent, name)?;
        fs::symlinkat(target, &self.stage.directory, &path)?;
        self.created(parent, name, &path)
    }

    pub(super) fn link(&mut self, ino: Ino, parent: Ino, name: &OsStr) -> Result<Attr> {
        let Place::Staged = self.nodes.get(ino)?.place else {
            // Tools answer this by copying, which is a read like any other.
            return Err(Errno::XDEV);
        };
        let (from, to) = (self.nodes.path(ino)?, self.writable(parent, name)?);
        let stage = &self.stage.directory;
        fs::linkat(stage, from, stage, to, AtFlags::empty())?;
        self.nodes.link(ino, parent, name);
        self.attributes(ino)
    }

    pub(super) fn remove(&mut self, parent: Ino, name: &OsStr, flags: AtFlags) -> Result<()> {
        let path = self.writable(parent, name)?;
        fs::unlinkat(&self.stage.directory, path, flags)?;
        self.nodes.unlink(parent, name);
        Ok(())
    }

    pub(super) fn rename(
        &mut self,
        from: (Ino, &OsStr),
        to: (Ino, &OsStr),
        flags: RenameFlags,
    ) -> Result<()> {
        let (old, new) = (self.writable(from.0, from.1)?, self.writable(to.0, to.1)?);
        let stage = &self.stage.directory;
        fs::renameat_with(stage, old, stage, new, flags)?;
        let (moved, replaced) = (
            self.nodes.unlink(from.0, from.1),
            self.nodes.unlink(to.0, to.1),
        );
        if let Some(ino) = moved {
            self.nodes.link(ino, to.0, to.1);
        }
        if let Some(ino) = replaced.filter(|_| flags.contains(RenameFlags::EXCHANGE)) {
            self.nodes.link(ino, from.0, from.1);
        }
        Ok(())
    }

    pub(super) fn change(&mut self, ino: Ino, change: &Change) -> Result<Attr> {
        let node = self.nodes.get(ino)?;
        match &node.place {
            Place::Staged => {}
            // `install -d`, `tar -x` and `cp -a` set the mode or the times of the directories they fill.
            Place::Above(directory) if self.is_open(directory) => return Ok(node.attr),
            _ => return self.refuse_write(self.nodes.path(ino)?),
        }
        let (stage, path) = (&self.stage.directory, self.nodes.path(ino));
        if let Some(size) = change.size {
            match change.handle {
                Some(handle) => fs::ftruncate(self.file(handle)?, size)?,
                None => fs::ftruncate(self.stage.open(&path.clone()?, OFlags::WRONLY, 0)?, size)?,
            }
        }
        if let Some(mode) = change.mode {
            let kept = if node.attr.kind.is_dir() {
                OWNER_ACCESS
            } else {
                0
            };
            let mode = Mode::from_raw_mode(mode | kept);
            match &path {
                _ if node.attr.kind.is_symlink() => return Err(Errno::OPNOTSUPP),
                Ok(path) => fs::chmodat(stage, path, mode, AtFlags::empty())?,
                Err(_) => fs::fchmod(self.unlinked(ino)?, mode)?,
            }
        }
        if let Some(times) = &change.times {
            match &path {
                Ok(path) => fs::utimensat(stage, path, times, AtFlags::SYMLINK_NOFOLLOW)?,
                Err(_) => fs::futimens(self.unlinked(ino)?, times)?,
            }
        }
        self.attributes(ino)
    }
}
