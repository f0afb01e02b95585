//! The top of the view, and `external/`.

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use rustix::fs::FileType;
use rustix::io::{Errno, Result};

use super::indexed::IndexedDirectory;
use super::{Found, Lookup};
use crate::cell::tree::Stamp;
use crate::config::CellName;
use crate::view::filesystem::handle::Handle;
use crate::view::filesystem::table::{self, Area, Arrival, Body, Key, Link, TOP};
use crate::view::filesystem::{Attr, EXTERNAL, Ino, ROOT, Stat, View};

/// The cells that the two virtual directories list, and since when.
pub(in crate::view::filesystem) struct Listed {
    cells: BTreeSet<CellName>,
    since: SystemTime,
}

impl Default for Listed {
    fn default() -> Self {
        Self {
            cells: BTreeSet::new(),
            since: SystemTime::now(),
        }
    }
}

impl View {
    pub(super) fn lookup_top(&self, name: &OsStr) -> Result<Lookup> {
        if name == EXTERNAL && !self.table.lock().placement.in_place {
            return Ok(Lookup::Found(Found::new(
                self.virtual_attr(table::EXTERNAL),
                true,
            )));
        }
        if let Some(cell) = self.cell_at_top(name) {
            return Ok(self.cell_root(Link::new(TOP, name), cell));
        }
        if let Some(path) = self.anchor(name) {
            let handle = match Handle::at(rustix::fs::CWD, path.join(".").as_os_str()) {
                Err(Errno::NOENT) => return Ok(Lookup::Absent { keep: false }),
                other => other?,
            };
            let (link, area) = (Link::new(TOP, name), Arc::new(Area::Source));
            let found = self.adopt(Some(link), &area, Stat::of(&handle)?, Some(&handle))?;
            return Ok(Lookup::Found(found));
        }
        let generated = IndexedDirectory {
            ino: TOP,
            area: Arc::new(Area::Generated),
            path: PathBuf::new(),
            layer: None,
        };
        Ok(
            match self
                .table
                .lock()
                .lookup_entry(&generated, name, Path::new(name))
            {
                Lookup::Absent { .. } => Lookup::Absent { keep: true },
                found @ Lookup::Found(_) => found,
            },
        )
    }

    pub(in crate::view::filesystem) fn cell_at_top(&self, name: &OsStr) -> Option<CellName> {
        let table = self.table.lock();
        let mut candidates = [CellName::toolchain()]
            .into_iter()
            .chain(name.to_str()?.parse());
        candidates.find(|cell| table.placement.cell_from_top(cell) == name)
    }

    /// The real directory that stands at the top of the view under this name.
    pub(in crate::view::filesystem) fn anchor(&self, name: &OsStr) -> Option<PathBuf> {
        match name.to_str()? {
            ROOT if !self.table.lock().placement.in_place => Some(self.repo.clone()),
            name => self.table.lock().shown.outputs.get(name).cloned(),
        }
    }

    pub(super) fn top_names(&self) -> Vec<OsString> {
        let cells = self.listed.lock().cells.clone();
        let table = self.table.lock();
        let mut names = Vec::new();
        if !table.placement.in_place {
            names.extend([ROOT.into(), EXTERNAL.into()]);
        }
        let paths = cells.iter().map(|cell| table.placement.cell_from_top(cell));
        names.extend(
            paths
                .filter(|path| path.iter().count() == 1)
                .map(OsString::from),
        );
        names.extend(table.shown.outputs.keys().map(OsString::from));
        let generated = table
            .shown
            .generated
            .iter()
            .flat_map(|tree| tree.root().children());
        names.extend(generated.map(|entry| entry.name().to_owned()));
        names
    }

    pub(super) fn lookup_cell(&self, name: &OsStr) -> Lookup {
        match name.to_str().and_then(|name| name.parse::<CellName>().ok()) {
            Some(cell) if !cell.is_toolchain() => {
                self.cell_root(Link::new(table::EXTERNAL, name), cell)
            }
            _ => Lookup::Absent { keep: true },
        }
    }

    pub(super) fn cell_names(&self) -> Vec<OsString> {
        let cells = &self.listed.lock().cells;
        cells.iter().map(|cell| cell.as_str().into()).collect()
    }

    /// A waiting lookup would hold up all of `external/`. So a cell that is not built, or may be
    /// about to be discovered, is found at once, and the gate deals with the request that follows.
    fn cell_root(&self, link: Link, cell: CellName) -> Lookup {
        let mut table = self.table.lock();
        let built = table.shown.cells.contains_key(&cell);
        let expected = || {
            let states = &self.states;
            states.read(|states| {
                states.cells.contains_key(&cell) || states.config.state.is_updating()
            })
        };
        if !built && !expected() {
            return Lookup::Absent { keep: false };
        }
        let area = Arc::new(Area::Cell(cell));
        let ino = table.remember(Arrival {
            key: Key::indexed(&area, Path::new(""), Stamp::default()),
            area: &area,
            body: Body::Indexed,
            is_directory: true,
        });
        table.link(ino, link);
        Lookup::Found(Found {
            attr: Attr::made_up(ino, FileType::Directory, SystemTime::UNIX_EPOCH),
            keep_name: built,
            keep_attr: false,
        })
    }

    pub(super) fn virtual_attr(&self, ino: Ino) -> Attr {
        Attr::made_up(ino, FileType::Directory, self.listed.lock().since)
    }

    pub(in crate::view::filesystem) fn follow_cell_names(&self) {
        let mut listed = self.listed.lock();
        let changed = self.states.read(|states| {
            let changed = !states.cells.keys().eq(&listed.cells);
            changed.then(|| states.cells.keys().cloned().collect())
        });
        if let Some(cells) = changed {
            listed.cells = cells;
            drop(listed);
            self.touch_virtual_directories();
        }
    }

    /// A new mtime makes the kernel read a listing again, even one that it is just now taking in.
    pub(in crate::view::filesystem) fn touch_virtual_directories(&self) {
        self.listed.lock().since = SystemTime::now();
        for ino in [TOP, table::EXTERNAL] {
            self.kernel().drop_attributes(ino);
        }
    }
}
