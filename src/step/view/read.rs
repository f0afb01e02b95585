//! Lookups, listings and opens, each of which goes into the trace.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{FileType, OFlags};
use rustix::io::{Errno, Result};

use super::nodes::{Place, made_up_directory};
use super::{Entries, Handle, View, Violation};
use crate::cell::tree::Tree;
use crate::config::CellName;
use crate::step::content::{Content, Key};
use crate::step::disk::signature;
use crate::step::sight::Role;
use crate::view::filesystem::{Attr, Ino, Stat};

const SMALL_FILE: u64 = 128 * 1024;

type Found = Option<(Place, Attr)>;

impl View {
    /// Gives `None` if there is no such name.
    pub(super) fn lookup(&mut self, parent: Ino, name: &OsStr) -> Result<Option<Attr>> {
        if let Some(ino) = self.nodes.child(parent, name) {
            return self.attributes(ino).map(Some);
        }
        let found = match self.nodes.get(parent)?.place.clone() {
            Place::Top => match name.to_str() {
                Some("root") => Some((Place::Above(PathBuf::new()), made_up_directory())),
                Some("external") => Some((Place::External, made_up_directory())),
                Some("bin") => self.cell(CellName::toolchain(), "../bin".into()),
                _ => None,
            },
            Place::External => {
                let cell = name.to_str().and_then(|name| name.parse::<CellName>().ok());
                let cell = cell.filter(|cell| !cell.is_toolchain());
                cell.and_then(|cell| self.cell(cell, Path::new("../external").join(name)))
            }
            Place::Cell { tree, shown, path } => in_tree(tree, shown, path.join(name)),
            Place::Source { path, .. } | Place::Above(path) => self.in_repo(path.join(name))?,
            // The stage starts with nothing in an output, and the step's own files have nodes.
            Place::Staged => None,
        };
        Ok(found.map(|(place, attr)| self.nodes.add(parent, name, place, attr)))
    }

    fn cell(&mut self, name: CellName, shown: PathBuf) -> Found {
        match self.cells.0.get(&name) {
            Some(Some(tree)) => return in_tree(tree.clone(), shown, PathBuf::new()),
            // Tools look for a `bin` in each directory above their own.
            _ if name.is_toolchain() => {}
            Some(None) => drop(self.trace.violations.insert(Violation::Cell(name))),
            None => self.trace.missed_cell = Some(name.to_string()),
        }
        None
    }

    fn in_repo(&mut self, path: PathBuf) -> Result<Found> {
        let disk = &self.sight.repo.disk;
        let (content, found) = match self.sight.role(&path) {
            Role::Own => {
                let staged = self.stage.stat(&path).ok();
                self.trace.touched_outputs.insert(path);
                return Ok(staged.map(|attr| (Place::Staged, attr)));
            }
            Role::Foreign(id) => {
                self.trace.violations.insert(Violation::Probe(path, id));
                return Ok(None);
            }
            Role::Hidden => (Content::Absent, None),
            Role::Above => (
                Content::Directory,
                Some((Place::Above(path.clone()), made_up_directory())),
            ),
            Role::Source => match disk.stat(&path) {
                Ok(attr) => {
                    let place = Place::Source {
                        path: path.clone(),
                        signature: signature(&attr),
                    };
                    (disk.outline(&path, &attr), Some((place, attr)))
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
        let Place::Staged = node.place else {
            return Ok(node.attr);
        };
        match self.nodes.path(ino) {
            Ok(path) => self.stage.stat(&path).map(|attr| Attr { ino, ..attr }),
            Err(_) => Stat::of(self.unlinked(ino)?).map(|stat| stat.attr(ino)),
        }
    }

    /// A staged file that has no name left, but is still open.
    pub(super) fn unlinked(&self, ino: Ino) -> Result<&File> {
        let open = self.handles.values().find_map(|handle| match handle {
            Handle::File(of, file) if *of == ino => Some(&**file),
            _ => None,
        });
        open.ok_or(Errno::NOENT)
    }

    pub(super) fn read_link(&self, ino: Ino) -> Result<PathBuf> {
        match &self.nodes.get(ino)?.place {
            Place::Cell { tree, path, .. } => {
                let target = tree.find(path).and_then(|entry| entry.link_target());
                target.map(Path::to_owned).ok_or(Errno::INVAL)
            }
            Place::Source { path, .. } => match self.trace.probes.get(path.as_os_str()) {
                Some(Content::Link(target)) => Ok(target.path().to_owned()),
                _ => self.sight.repo.disk.read_link(path),
            },
            _ => self.stage.read_link(&self.nodes.path(ino)?),
        }
    }

    pub(super) fn open(&mut self, ino: Ino, flags: OFlags) -> Result<u64> {
        let access = flags & OFlags::RWMODE;
        let file = match self.nodes.get(ino)?.place.clone() {
            Place::Staged => match self.nodes.path(ino) {
                Ok(path) => self.stage.open(&path, access, 0)?,
                Err(_) => rustix::io::fcntl_dupfd_cloexec(self.unlinked(ino)?, 0)?.into(),
            },
            _ if access != OFlags::RDONLY => return self.refuse_write(self.nodes.path(ino)?),
            Place::Cell { tree, path, .. } => {
                let real = tree.real_path(&path).ok_or(Errno::NOENT)?;
                File::open(real).map_err(super::adapter::errno_of)?
            }
            Place::Source { path, signature } => {
                let step = self.sight.step();
                if !step.allow_undeclared_reads && !step.inputs.contains(&path) {
                    self.trace.violations.insert(Violation::Read(path));
                    return Err(Errno::ACCESS);
                }
                self.trace.reads.insert(Key::new(&path), signature);
                self.sight.repo.disk.open(&path, access, 0)?
            }
            Place::Top | Place::External | Place::Above(_) => return Err(Errno::ISDIR),
        };
        Ok(self.hand_out(Handle::File(ino, Arc::new(file))))
    }

    /// All of a small file that cannot change, if `handle` is the first that it has had.
    pub(super) fn first_content(&mut self, ino: Ino, handle: u64) -> Option<Vec<u8>> {
        let node = self.nodes.get(ino).ok()?;
        let is_small = (1..=SMALL_FILE).contains(&node.attr.size);
        if !is_small || matches!(node.place, Place::Staged) || !self.opened.insert(ino) {
            return None;
        }
        let mut bytes = vec![0; node.attr.size as usize];
        self.file(handle).ok()?.read_exact_at(&mut bytes, 0).ok()?;
        Some(bytes)
    }

    /// The entries of an open directory. Reading from the start takes a new look.
    pub(super) fn entries(&mut self, ino: Ino, handle: u64, offset: u64) -> Result<Entries> {
        if let Some(Handle::Directory(entries)) = self.handles.get(&handle).filter(|_| offset > 0) {
            return Ok(entries.clone());
        }
        let directory = |name: &str| (OsString::from(name), FileType::Directory);
        let mut entries = vec![directory("."), directory("..")];
        let cells = self.cells.0.iter().filter(|(_, tree)| tree.is_some());
        let (bin, external): (Vec<_>, _) =
            cells.map(|(name, _)| name).partition(|n| n.is_toolchain());
        match &self.nodes.get(ino)?.place {
            Place::Top => {
                entries.extend(bin.iter().map(|_| directory("bin")));
                entries.extend(["external", "root"].map(directory));
            }
            Place::External => entries.extend(external.iter().map(|name| directory(name.as_str()))),
            Place::Cell { tree, path, .. } => {
                let children = tree.find(path).ok_or(Errno::NOENT)?.children();
                entries.extend(children.map(|e| (e.name().to_owned(), Attr::indexed(0, e).kind)));
            }
            Place::Source { path, .. } | Place::Above(path) => {
                let listing = self.trace.listings.entry(Key::new(path));
                let mut names = listing.or_insert_with(|| self.sight.list(path)).clone();
                names.extend(self.stage.list(path));
                entries.extend(names);
            }
            Place::Staged => {
                entries.extend(self.stage.list(&self.nodes.path(ino)?));
                entries[2..].sort_by(|a, b| a.0.cmp(&b.0));
            }
        }
        let entries = Entries::from(entries);
        self.handles
            .insert(handle, Handle::Directory(entries.clone()));
        Ok(entries)
    }
}

fn in_tree(tree: Arc<Tree>, shown: PathBuf, path: PathBuf) -> Found {
    let attr = Attr::indexed(0, tree.find(&path)?);
    Some((Place::Cell { tree, shown, path }, attr))
}
