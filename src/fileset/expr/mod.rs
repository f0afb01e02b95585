//! Evaluates the part of the Nix language that file sets are written in.

mod arguments;
mod bindings;
mod builtins;
mod code;
mod eval;
mod fault;
mod heap;
mod library;
mod lower;
mod machine;
mod operators;
mod pattern;
mod sets;
mod value;

use std::path::{Path, PathBuf};

use self::machine::{Machine, Shared};
use super::disk::{Consulted, Disk, Found};
use super::{FileSet, FileType, Source, stack};
use crate::error::{Context, Result};

/// An evaluated expression: its set, or why it has none. The filters of the set call back into the
/// evaluator, so they work for as long as this lives.
pub(crate) struct Expression {
    machine: Shared,
    disk: Disk,
    set: Result<FileSet>,
}

impl Expression {
    /// Evaluates `with lib.fileset; TEXT`, whose relative paths start at `directory`, which has no
    /// symbolic link in it. Errors call the text `name`. No directory of `mounts` is ever entered,
    /// except one that holds `directory`.
    pub(crate) fn evaluate(name: &str, text: &str, directory: &Path, mounts: &[PathBuf]) -> Self {
        let disk = Disk::skipping(mounts, directory);
        let machine = Machine::shared(disk.clone());
        let set = stack::with_room(|| machine.lock().run(name, text, directory));
        Self { machine, disk, set }
    }

    /// Evaluates the expression in the file at `path`, or in its `default.nix`.
    pub(crate) fn read(path: &Path, mounts: &[PathBuf]) -> Result<Self> {
        let (file, text) = machine::read(path)?;
        let directory = file.parent().unwrap_or(&file);
        let name = if path.is_dir() { &file } else { path }.to_string_lossy();
        Ok(Self::evaluate(&name, &text, directory, mounts))
    }

    /// All the files below `directory`, for where no expression is given.
    pub(crate) fn everything(directory: &Path, mounts: &[PathBuf]) -> Self {
        let disk = Disk::skipping(mounts, directory);
        let set = directory.canonicalize().map(|path| {
            let kind = FileType::Directory;
            FileSet::whole(&Found { path, kind })
        });
        Self {
            machine: Machine::shared(disk.clone()),
            disk,
            set: set.context(|| format!("cannot read {}", directory.display())),
        }
    }

    /// The absolute path of each file, sorted by component.
    pub(crate) fn to_list(&self) -> Result<Vec<PathBuf>> {
        self.set()?.list(&self.disk)
    }

    pub(crate) fn to_source(&self, root: &Path) -> Result<Source> {
        Source::new(self.set()?.clone(), root, self.disk.clone())
    }

    pub(super) fn set(&self) -> Result<&FileSet> {
        self.set.as_ref().map_err(Clone::clone)
    }

    pub(super) fn disk(&self) -> &Disk {
        &self.disk
    }

    pub(super) fn consulted(&self) -> Consulted {
        self.machine.lock().consulted.borrow().clone()
    }
}
