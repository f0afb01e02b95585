//! The virtual directories: the top of the view and, in a composed view, `external/`.

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;
use rustix::fs::{CWD, FileType};
use rustix::io::{Errno, Result};

use super::cell_files::{CellFiles, IndexedDirectory};
use crate::cell::tree::Stamp;
use crate::config::CellName;
use crate::view::backend::ChangeBarrier;
use crate::view::filesystem::attr::{Attr, Found, Ino, Lookup};
use crate::view::filesystem::kernel_cache::KernelCache;
use crate::view::filesystem::options::Options;
use crate::view::filesystem::stat::Stat;
use crate::view::filesystem::table::{
    Area, Body, EXTERNAL, EXTERNAL_NAME, Handle, Key, Link, ROOT_NAME, TOP,
};
use crate::view::state::StateMachine;

pub(crate) struct TopLevel {
    repo: PathBuf,
    in_place: bool,
    states: StateMachine,
    barrier: ChangeBarrier,
    kernel: Arc<KernelCache>,
    cells: Arc<CellFiles>,
    /// The cells that are listed, built or not.
    listed: Mutex<BTreeSet<CellName>>,
    /// The mtime of both directories.
    modified: Mutex<SystemTime>,
}

impl TopLevel {
    pub(crate) fn new(
        options: &Options,
        states: StateMachine,
        barrier: ChangeBarrier,
        kernel: Arc<KernelCache>,
        cells: Arc<CellFiles>,
    ) -> Self {
        Self {
            repo: options.repo.clone(),
            in_place: options.placement.in_place,
            states,
            barrier,
            kernel,
            cells,
            listed: Mutex::default(),
            modified: Mutex::new(SystemTime::now()),
        }
    }

    /// In place, a save does not pass through the mount, so the gate would shut a moment after it.
    /// To make the gate exact, the kernel may not keep the top directory's attributes. Each path
    /// that enters then asks for them, and they wait until earlier saves have shut their gates.
    pub(super) fn getattr(&self, ino: Ino) -> Found {
        let is_barrier = self.in_place && self.cells.gate.must_be_exact();
        if is_barrier {
            (self.barrier)();
        }
        Found::new(self.attr(ino), !is_barrier)
    }

    fn attr(&self, ino: Ino) -> Attr {
        Attr::synthetic(ino, FileType::Directory, *self.modified.lock())
    }

    pub(super) fn lookup(&self, name: &OsStr) -> Result<Lookup> {
        let link = Link::new(TOP, name);
        if name == EXTERNAL_NAME && !self.in_place {
            return Ok(Lookup::Found(Found::new(self.attr(EXTERNAL), true)));
        }
        let cell = self.cells.table.lock().shown.cell_at_top(name);
        if let Some(cell) = cell {
            return Ok(self.lookup_cell(link, cell));
        }
        if let Some(path) = self.source_directory(name) {
            let handle = match Handle::at(CWD, path.join(".").as_os_str()) {
                Err(Errno::NOENT) => return Ok(Lookup::Absent { keep: false }),
                other => other?,
            };
            let area = Arc::new(Area::Source);
            let found =
                self.cells
                    .disk
                    .add_node(Some(link), &area, Stat::of(&handle)?, Some(&handle));
            return found.map(Lookup::Found);
        }
        Ok(
            match self.cells.lookup(&IndexedDirectory::generated(), name)? {
                Lookup::Absent { .. } => Lookup::Absent { keep: true },
                found @ Lookup::Found(_) => found,
            },
        )
    }

    /// The repository or the output that stands at the top of the view under this name.
    pub(crate) fn source_directory(&self, name: &OsStr) -> Option<PathBuf> {
        if name == ROOT_NAME && !self.in_place {
            return Some(self.repo.clone());
        }
        let table = self.cells.table.lock();
        table.shown.composition.outputs.get(name.to_str()?).cloned()
    }

    pub(super) fn names(&self) -> Vec<OsString> {
        let mut names = Vec::new();
        if !self.in_place {
            names.extend([ROOT_NAME.into(), EXTERNAL_NAME.into()]);
        }
        let cells = self.listed.lock().clone();
        let table = self.cells.table.lock();
        let shown = &table.shown;
        for cell in cells
            .iter()
            .filter(|cell| self.in_place || cell.is_toolchain())
        {
            names.push(shown.placement.cell_from_top(cell).into());
        }
        names.extend(shown.composition.outputs.keys().map(OsString::from));
        if let Some(generated) = &shown.composition.generated {
            names.extend(
                generated
                    .root()
                    .children()
                    .map(|entry| entry.name().to_owned()),
            );
        }
        names
    }

    pub(super) fn lookup_external(&self, name: &OsStr) -> Lookup {
        match name.to_str().and_then(|name| name.parse::<CellName>().ok()) {
            Some(cell) if !cell.is_toolchain() => self.lookup_cell(Link::new(EXTERNAL, name), cell),
            _ => Lookup::Absent { keep: true },
        }
    }

    pub(super) fn external_names(&self) -> Vec<OsString> {
        self.listed
            .lock()
            .iter()
            .map(|cell| cell.as_str().into())
            .collect()
    }

    /// A waiting lookup would hold up its whole directory. So a cell that is not built, or may be
    /// about to be discovered, is found at once, and the gate deals with the request that follows.
    fn lookup_cell(&self, link: Link, cell: CellName) -> Lookup {
        let mut table = self.cells.table.lock();
        let is_built = table.shown.composition.cells.contains_key(&cell);
        let is_expected = || {
            let states = &self.states;
            states.read(|states| {
                states.cells.contains_key(&cell) || states.config.state.is_updating()
            })
        };
        if !is_built && !is_expected() {
            return Lookup::Absent { keep: false };
        }
        let area = Arc::new(Area::Cell(cell));
        let key = Key::indexed(&area, Path::new(""), Stamp::default());
        let ino = table.remember(key, &area, Body::Indexed, FileType::Directory);
        table.link(ino, link);
        Lookup::Found(Found {
            attr: Attr::synthetic(ino, FileType::Directory, UNIX_EPOCH),
            keep_name: is_built,
            keep_attr: false,
        })
    }

    /// Lists the cells that the states have now.
    pub(crate) fn follow_states(&self) {
        let mut listed = self.listed.lock();
        let changed = self.states.read(|states| {
            let has_changed = !states.cells.keys().eq(listed.iter());
            has_changed.then(|| states.cells.keys().cloned().collect())
        });
        if let Some(cells) = changed {
            *listed = cells;
            drop(listed);
            self.touch();
        }
        self.follow_policy();
    }

    /// Makes the next path ask again whether the top directory is a barrier.
    pub(crate) fn follow_policy(&self) {
        if self.in_place {
            self.kernel.drop_attributes(TOP);
        }
    }

    /// A new mtime makes the kernel read a listing again, even one that it is just now taking in.
    pub(crate) fn touch(&self) {
        *self.modified.lock() = SystemTime::now();
        for ino in [TOP, EXTERNAL] {
            self.kernel.drop_attributes(ino);
        }
    }
}
