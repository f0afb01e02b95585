//! The operations of a step's view, free of FUSE's types.
//!
//! Lookups, listings and opens go into the trace. Changes go to the stage, or are refused and fail the
//! step.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustc_hash::FxHashSet;
use rustix::fs::{self, AtFlags, FileType, Mode, OFlags, RenameFlags, Timestamps};
use rustix::io::{Errno, Result};

use super::cells::VisibleCells;
use super::handles::{Entries, Handle, Handles};
use super::nodes::{Nodes, Origin, synthetic_directory};
use super::trace::{Trace, Violation};
use crate::cell::tree::Tree;
use crate::config::CellName;
use crate::error::Context;
use crate::step::content::{Content, PathKey};
use crate::step::disk::{Disk, stat_hash};
use crate::step::scope::{Role, StepScope};
use crate::view::filesystem::{Attr, Ino, Stat};

/// A file up to this size is put in the page cache when it is opened.
const SMALL_FILE: u64 = 128 * 1024;
/// The name of the toolchain in `cells_dir`.
const BIN_IN_PLACE: &str = ".bin";
/// A staged directory must stay ours to read, move and remove.
const OWNER_ACCESS: u32 = 0o700;

/// What `setattr` may change. Owners are left as they are.
pub(super) struct Change {
    pub(super) mode: Option<u32>,
    pub(super) size: Option<u64>,
    pub(super) times: Option<Timestamps>,
    pub(super) handle: Option<u64>,
}

/// The result of a lookup: `None` if there is no such name.
type Found = Option<(Origin, Attr)>;

pub(crate) struct TracedFilesystem {
    scope: StepScope,
    cells: VisibleCells,
    /// Mirrors the repository's directories above the step's outputs, and takes all its writes.
    pub(super) stage: Arc<Disk>,
    pub(super) nodes: Nodes,
    pub(super) handles: Handles,
    /// The files that have been opened before.
    opened: FxHashSet<Ino>,
    pub(super) trace: Trace,
}

impl TracedFilesystem {
    pub(crate) fn new(
        scope: StepScope,
        cells: VisibleCells,
        stage: Arc<Disk>,
    ) -> crate::error::Result<Self> {
        for output in &scope.step().outputs {
            let path = output.path.as_path();
            let directory = path.parent().filter(|_| !output.is_directory);
            let directory = stage.root.join(directory.unwrap_or(path));
            std::fs::create_dir_all(&directory)
                .context(|| format!("cannot create {}", directory.display()))?;
        }
        Ok(Self {
            scope,
            cells,
            stage,
            nodes: Nodes::new(),
            handles: Handles::default(),
            opened: FxHashSet::default(),
            trace: Trace::default(),
        })
    }

    /// Whether `directory` is above one of the step's outputs, and so takes temporary files.
    fn takes_temporaries(&self, directory: &Path) -> bool {
        self.scope
            .output_paths()
            .any(|output| output.starts_with(directory))
    }

    /// Returns `None` if there is no such name.
    pub(super) fn lookup(&mut self, parent: Ino, name: &OsStr) -> Result<Option<Attr>> {
        if let Some(ino) = self.nodes.child(parent, name) {
            return self.attributes(ino).map(Some);
        }
        let found = match self.nodes.get(parent)?.origin.clone() {
            Origin::Top => match name.to_str() {
                Some("root") => Some((Origin::AboveOutput(PathBuf::new()), synthetic_directory())),
                Some("external") => Some((Origin::External, synthetic_directory())),
                Some("bin") => self.cell(CellName::toolchain(), "../bin".into()),
                _ => None,
            },
            Origin::External => self.lookup_cell(Path::new("../external"), name),
            Origin::CellsDir(path) if name == BIN_IN_PLACE => {
                self.cell(CellName::toolchain(), path.join(name))
            }
            Origin::CellsDir(path) => self.lookup_cell(&path, name),
            Origin::Cell { tree, shown, path } => lookup_in_tree(tree, shown, path.join(name)),
            Origin::Source { path, .. } | Origin::AboveOutput(path) => {
                self.lookup_in_repo(path.join(name))?
            }
            // The stage starts with nothing in an output, and the step's own files have nodes.
            Origin::Staged => None,
        };
        Ok(found.map(|(origin, attr)| self.nodes.add(parent, name, origin, attr)))
    }

    fn lookup_cell(&mut self, directory: &Path, name: &OsStr) -> Found {
        let cell: CellName = name.to_str()?.parse().ok()?;
        if cell.is_toolchain() {
            return None;
        }
        self.cell(cell, directory.join(name))
    }

    /// The top of a cell, which is `shown` at that path from `root/`.
    fn cell(&mut self, name: CellName, shown: PathBuf) -> Found {
        if let Some(tree) = self.cells.tree(&name) {
            return lookup_in_tree(Arc::clone(tree), shown, PathBuf::new());
        }
        // Tools look for a `bin` in each directory above their own, so that is no violation.
        if name.is_toolchain() {
            return None;
        }
        if self.cells.exists(&name) {
            self.trace.violations.insert(Violation::Cell(name));
        } else {
            self.trace.missed_cell = Some(name.to_string());
        }
        None
    }

    /// `cells_dir` and the directories above it exist for a step whether or not there is a mount.
    /// They are not traced, so that mounting and unmounting make no step stale.
    fn lookup_toward_cells(&self, path: &Path) -> Found {
        let cells_dir = &self.scope.sources.cells_dir;
        if path == cells_dir {
            return Some((Origin::CellsDir(path.to_owned()), synthetic_directory()));
        }
        let is_on_the_way = cells_dir.starts_with(path)
            && matches!(self.scope.probe(path), Content::Absent | Content::Directory);
        is_on_the_way.then(|| (Origin::AboveOutput(path.to_owned()), synthetic_directory()))
    }

    fn lookup_in_repo(&mut self, path: PathBuf) -> Result<Found> {
        if let Some(found) = self.lookup_toward_cells(&path) {
            return Ok(Some(found));
        }
        let disk = &self.scope.sources.disk;
        let (content, found) = match self.scope.role(&path) {
            Role::OwnOutput => {
                let staged = self.stage.stat(&path).ok();
                self.trace.touched_outputs.insert(path);
                return Ok(staged.map(|attr| (Origin::Staged, attr)));
            }
            Role::OtherOutput(id) => {
                self.trace.violations.insert(Violation::Probe(path, id));
                return Ok(None);
            }
            Role::Hidden => (Content::Absent, None),
            Role::AboveOutput => (
                Content::Directory,
                Some((Origin::AboveOutput(path.clone()), synthetic_directory())),
            ),
            Role::Source => match disk.stat(&path) {
                Ok(attr) => {
                    let origin = Origin::Source {
                        path: path.clone(),
                        stat_hash: stat_hash(&attr),
                    };
                    (
                        disk.content_without_reading(&path, &attr),
                        Some((origin, attr)),
                    )
                }
                Err(Errno::NOENT) => (Content::Absent, None),
                Err(error) => {
                    self.trace.probe(&path, Content::Absent);
                    return Err(error);
                }
            },
        };
        self.trace.probe(&path, content);
        Ok(found)
    }

    pub(super) fn attributes(&self, ino: Ino) -> Result<Attr> {
        let node = self.nodes.get(ino)?;
        let Origin::Staged = node.origin else {
            return Ok(node.attr);
        };
        match self.nodes.path(ino) {
            Ok(path) => self.stage.stat(&path).map(|attr| Attr { ino, ..attr }),
            Err(_) => Stat::of(self.handles.file_of(ino)?).map(|stat| stat.attr(ino)),
        }
    }

    pub(super) fn read_link(&self, ino: Ino) -> Result<PathBuf> {
        match &self.nodes.get(ino)?.origin {
            Origin::Cell { tree, path, .. } => {
                let target = tree.find(path).and_then(|entry| entry.link_target());
                target.map(Path::to_owned).ok_or(Errno::INVAL)
            }
            Origin::Source { path, .. } => match self.trace.probes.get(path.as_os_str()) {
                Some(Content::Link(target)) => Ok(target.path().to_owned()),
                _ => self.scope.sources.disk.read_link(path),
            },
            _ => self.stage.read_link(&self.nodes.path(ino)?),
        }
    }

    pub(super) fn open(&mut self, ino: Ino, flags: OFlags) -> Result<u64> {
        let access = flags & OFlags::RWMODE;
        let file = match self.nodes.get(ino)?.origin.clone() {
            Origin::Staged => match self.nodes.path(ino) {
                Ok(path) => self.stage.open(&path, access, 0)?,
                Err(_) => rustix::io::fcntl_dupfd_cloexec(self.handles.file_of(ino)?, 0)?.into(),
            },
            _ if access != OFlags::RDONLY => return self.refuse_write(self.nodes.path(ino)?),
            Origin::Cell { tree, path, .. } => {
                let real = tree.real_path(&path).ok_or(Errno::NOENT)?;
                File::open(real).map_err(errno_of)?
            }
            Origin::Source { path, stat_hash } => {
                let step = self.scope.step();
                if !step.allow_undeclared_reads && !step.inputs.contains(&path) {
                    self.trace.violations.insert(Violation::Read(path));
                    return Err(Errno::ACCESS);
                }
                self.trace.reads.insert(PathKey::new(&path), stat_hash);
                self.scope.sources.disk.open(&path, access, 0)?
            }
            Origin::Top | Origin::External | Origin::CellsDir(_) | Origin::AboveOutput(_) => {
                return Err(Errno::ISDIR);
            }
        };
        Ok(self.handles.add(Handle::File(ino, Arc::new(file))))
    }

    /// All of a small file that cannot change, if `handle` is the first that it has had.
    pub(super) fn first_content(&mut self, ino: Ino, handle: u64) -> Option<Vec<u8>> {
        let node = self.nodes.get(ino).ok()?;
        let is_small = (1..=SMALL_FILE).contains(&node.attr.size);
        if !is_small || matches!(node.origin, Origin::Staged) || !self.opened.insert(ino) {
            return None;
        }
        let mut bytes = vec![0; node.attr.size as usize];
        self.handles
            .file(handle)
            .ok()?
            .read_exact_at(&mut bytes, 0)
            .ok()?;
        Some(bytes)
    }

    /// The entries of an open directory. Reading from the start lists it anew.
    pub(super) fn entries(&mut self, ino: Ino, handle: u64, offset: u64) -> Result<Entries> {
        if offset > 0
            && let Some(entries) = self.handles.entries(handle)
        {
            return Ok(entries);
        }
        let directory = |name: &str| (OsString::from(name), FileType::Directory);
        let mut entries = vec![directory("."), directory("..")];
        match &self.nodes.get(ino)?.origin {
            Origin::Top => {
                if self.cells.has_toolchain() {
                    entries.push(directory("bin"));
                }
                entries.extend(["external", "root"].map(directory));
            }
            Origin::External => entries.extend(self.cells.names().map(directory)),
            Origin::CellsDir(_) => {
                if self.cells.has_toolchain() {
                    entries.push(directory(BIN_IN_PLACE));
                }
                entries.extend(self.cells.names().map(directory));
            }
            Origin::Cell { tree, path, .. } => {
                let children = tree.find(path).ok_or(Errno::NOENT)?.children();
                entries.extend(children.map(|e| (e.name().to_owned(), Attr::indexed(0, e).kind)));
            }
            Origin::Source { path, .. } | Origin::AboveOutput(path) => {
                let listing = self.trace.listings.entry(PathKey::new(path));
                let mut names = listing.or_insert_with(|| self.scope.list(path)).clone();
                names.extend(self.stage.list(path));
                entries.extend(names);
            }
            Origin::Staged => {
                entries.extend(self.stage.list(&self.nodes.path(ino)?));
                entries[2..].sort_by(|a, b| a.0.cmp(&b.0));
            }
        }
        let entries = Entries::from(entries);
        self.handles.set_entries(handle, Arc::clone(&entries));
        Ok(entries)
    }

    fn refuse_write<T>(&mut self, path: PathBuf) -> Result<T> {
        self.trace.violations.insert(Violation::Write(path));
        Err(Errno::ACCESS)
    }

    /// The path of a name that the step may create, replace or remove: one in an output, or a
    /// temporary one next to an output. The kernel has looked the name up before.
    fn writable_path(&mut self, parent: Ino, name: &OsStr) -> Result<PathBuf> {
        let path = self.nodes.path(parent)?.join(name);
        let is_allowed = match (
            &self.nodes.get(parent)?.origin,
            self.nodes.child(parent, name),
        ) {
            (_, Some(ino)) => matches!(self.nodes.get(ino)?.origin, Origin::Staged),
            (Origin::Staged, None) => true,
            (Origin::AboveOutput(directory), None) => {
                self.takes_temporaries(directory)
                    && matches!(self.scope.role(&path), Role::OwnOutput | Role::Source)
            }
            _ => false,
        };
        if is_allowed {
            Ok(path)
        } else {
            self.refuse_write(path)
        }
    }

    fn add_staged(&mut self, parent: Ino, name: &OsStr, path: &Path) -> Result<Attr> {
        let attr = self.stage.stat(path)?;
        Ok(self.nodes.add(parent, name, Origin::Staged, attr))
    }

    pub(super) fn create(&mut self, parent: Ino, name: &OsStr, mode: u32) -> Result<(Attr, u64)> {
        let path = self.writable_path(parent, name)?;
        let file = self
            .stage
            .open(&path, OFlags::RDWR | OFlags::CREATE | OFlags::EXCL, mode)?;
        let attr = self.add_staged(parent, name, &path)?;
        Ok((
            attr,
            self.handles.add(Handle::File(attr.ino, Arc::new(file))),
        ))
    }

    pub(super) fn make_directory(&mut self, parent: Ino, name: &OsStr, mode: u32) -> Result<Attr> {
        let path = self.writable_path(parent, name)?;
        fs::mkdirat(
            &self.stage.directory,
            &path,
            Mode::from_raw_mode(mode | OWNER_ACCESS),
        )?;
        self.add_staged(parent, name, &path)
    }

    /// An output cannot hold a pipe or a socket. Elsewhere, making one is a write like any other.
    pub(super) fn make_special(&mut self, parent: Ino, name: &OsStr) -> Result<Attr> {
        self.writable_path(parent, name).and(Err(Errno::PERM))
    }

    pub(super) fn symlink(&mut self, parent: Ino, name: &OsStr, target: &Path) -> Result<Attr> {
        let path = self.writable_path(parent, name)?;
        fs::symlinkat(target, &self.stage.directory, &path)?;
        self.add_staged(parent, name, &path)
    }

    pub(super) fn link(&mut self, ino: Ino, parent: Ino, name: &OsStr) -> Result<Attr> {
        let Origin::Staged = self.nodes.get(ino)?.origin else {
            // Tools answer this by copying, which is a read like any other.
            return Err(Errno::XDEV);
        };
        let (from, to) = (self.nodes.path(ino)?, self.writable_path(parent, name)?);
        let stage = &self.stage.directory;
        fs::linkat(stage, from, stage, to, AtFlags::empty())?;
        self.nodes.link(ino, parent, name);
        self.attributes(ino)
    }

    pub(super) fn remove(&mut self, parent: Ino, name: &OsStr, flags: AtFlags) -> Result<()> {
        let path = self.writable_path(parent, name)?;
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
        let (old, new) = (
            self.writable_path(from.0, from.1)?,
            self.writable_path(to.0, to.1)?,
        );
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
        match &node.origin {
            Origin::Staged => {}
            // `install -d`, `tar -x` and `cp -a` set the mode or the times of the directories they fill.
            Origin::AboveOutput(directory) if self.takes_temporaries(directory) => {
                return Ok(node.attr);
            }
            _ => return self.refuse_write(self.nodes.path(ino)?),
        }
        let (stage, path) = (&self.stage.directory, self.nodes.path(ino));
        if let Some(size) = change.size {
            match change.handle {
                Some(handle) => fs::ftruncate(self.handles.file(handle)?, size)?,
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
                Err(_) => fs::fchmod(self.handles.file_of(ino)?, mode)?,
            }
        }
        if let Some(times) = &change.times {
            match &path {
                Ok(path) => fs::utimensat(stage, path, times, AtFlags::SYMLINK_NOFOLLOW)?,
                Err(_) => fs::futimens(self.handles.file_of(ino)?, times)?,
            }
        }
        self.attributes(ino)
    }
}

pub(super) fn errno_of(error: std::io::Error) -> Errno {
    Errno::from_io_error(&error).unwrap_or(Errno::IO)
}

fn lookup_in_tree(tree: Arc<Tree>, shown: PathBuf, path: PathBuf) -> Found {
    let attr = Attr::indexed(0, tree.find(&path)?);
    Some((Origin::Cell { tree, shown, path }, attr))
}
