//! A step's private view, which records what the step looks at and refuses what it may not do.
//!
//! Only the first lookup, open or listing of a path matters to the trace, and only this step uses
//! the mount. So the kernel may keep every answer, and the step sees one state of each path.

mod adapter;
mod nodes;
mod read;
mod trace;
mod write;

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::fs::{self, File};
use std::path::Path;
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};
use rustix::fs::FileType;

pub(super) use adapter::Adapter;
pub(super) use trace::{Trace, Violation};

use super::disk::Disk;
use super::sight::Sight;
use crate::cell::tree::Tree;
use crate::config::CellName;
use crate::config::Step;
use crate::error::{Context, Result};
use crate::view::backend::Composition;
use crate::view::filesystem::Ino;
use nodes::Nodes;

/// Every cell that is known to exist, with its tree if the step declares it.
pub(super) struct Cells(BTreeMap<CellName, Option<Arc<Tree>>>);

impl Cells {
    pub(super) fn new(
        step: &Step,
        composition: &Composition,
        configured: &BTreeSet<CellName>,
    ) -> Self {
        let tree = |name| {
            composition
                .cells
                .get(name)
                .filter(|_| step.cells.contains(name))
        };
        let names = configured.iter().chain(composition.cells.keys());
        Self(
            names
                .map(|name| (name.clone(), tree(name).cloned()))
                .collect(),
        )
    }
}

type Entries = Arc<[(OsString, FileType)]>;

enum Handle {
    File(Ino, Arc<File>),
    /// What was there when it was last read from the start.
    Directory(Entries),
}

pub(super) struct View {
    sight: Sight,
    cells: Cells,
    /// Mirrors the repository's directories above the step's outputs, and takes all its writes.
    stage: Arc<Disk>,
    nodes: Nodes,
    handles: FxHashMap<u64, Handle>,
    last_handle: u64,
    /// The files that have been opened before.
    opened: FxHashSet<Ino>,
    trace: Trace,
}

impl View {
    pub(super) fn new(sight: Sight, cells: Cells, stage: Arc<Disk>) -> Result<Self> {
        for output in &sight.step().outputs {
            let path = output.path.as_path();
            let directory = path.parent().filter(|_| !output.is_directory);
            let directory = stage.root.join(directory.unwrap_or(path));
            fs::create_dir_all(&directory)
                .context(|| format!("cannot create {}", directory.display()))?;
        }
        Ok(Self {
            sight,
            cells,
            stage,
            nodes: Nodes::new(),
            handles: FxHashMap::default(),
            last_handle: 0,
            opened: FxHashSet::default(),
            trace: Trace::default(),
        })
    }

    /// Whether `directory` is above one of the step's outputs, and so takes temporary files.
    fn is_open(&self, directory: &Path) -> bool {
        let outputs = self.sight.step().outputs.iter();
        outputs
            .map(|o| o.path.as_path())
            .any(|output| output.starts_with(directory))
    }

    fn hand_out(&mut self, handle: Handle) -> u64 {
        self.last_handle += 1;
        self.handles.insert(self.last_handle, handle);
        self.last_handle
    }

    fn file(&self, handle: u64) -> rustix::io::Result<Arc<File>> {
        match self.handles.get(&handle) {
            Some(Handle::File(_, file)) => Ok(file.clone()),
            _ => Err(rustix::io::Errno::BADF),
        }
    }
}
