//! The list of ecosystems, and what the rest of turnkey asks about a lockfile by its name.

use std::path::{Path, PathBuf};

use super::cargo::Cargo;
use super::ecosystem::Ecosystem;
use super::go::Go;
use super::npm::Npm;
use super::python::Python;
use crate::cell::tree::Tree;
use crate::config::{Cell, Source};
use crate::error::{Error, Result};

pub(super) const ECOSYSTEMS: [&dyn Ecosystem; 4] = [&Cargo, &Go, &Npm, &Python];

/// The ecosystem that writes a lockfile of this name.
pub(super) fn ecosystem_of(lockfile: &Path) -> Result<&'static dyn Ecosystem> {
    let name = lockfile.file_name().unwrap_or_default().to_string_lossy();
    let found = ECOSYSTEMS.into_iter().find(|known| known.reads(&name));
    found.ok_or_else(|| {
        let names = ECOSYSTEMS.map(|known| known.file_names().join(", "));
        Error::usage(format!(
            "turnkey cannot read the lockfile {}",
            lockfile.display()
        ))
        .hint(format!(
            "name one of {}, or build this cell with Nix",
            names.join(", ")
        ))
    })
}

/// The absolute paths of all that the cell of `lockfile` is made from.
pub(crate) fn inputs(repo: &Path, lockfile: &Path) -> Vec<PathBuf> {
    let lockfile = repo.join(lockfile);
    let mut inputs = match ecosystem_of(&lockfile) {
        Ok(ecosystem) => ecosystem.inputs(repo, &lockfile),
        Err(_) => Vec::new(),
    };
    inputs.push(lockfile);
    inputs
}

/// The links into a cell that its tool must find among the sources: each one's path from the
/// repository's root, and its target's path inside the cell. `tree` is the cell, once it is built.
pub(crate) fn links(cell: &Cell, tree: Option<&Tree>) -> Vec<(PathBuf, PathBuf)> {
    let Source::Lockfile { file } = &cell.source else {
        return Vec::new();
    };
    let Ok(ecosystem) = ecosystem_of(file.as_path()) else {
        return Vec::new();
    };
    let links = ecosystem.links(tree).into_iter();
    links
        .map(|inside| (file.as_path().with_file_name(&inside), inside))
        .collect()
}

/// A cell that `turnkey init` could declare.
pub(crate) struct Suggestion {
    pub(crate) file_name: &'static str,
    /// The names of all the lockfiles that would give the same kind of cell.
    pub(crate) alternatives: &'static [&'static str],
    pub(crate) cell_name: &'static str,
    pub(crate) example: &'static str,
}

/// At most one cell for each ecosystem, for a directory in which `has` finds files by name.
pub(crate) fn suggest(has: impl Fn(&str) -> bool) -> Vec<Suggestion> {
    let suggestion = |ecosystem: &dyn Ecosystem| {
        Some(Suggestion {
            file_name: ecosystem.file_names().iter().find(|name| has(name))?,
            alternatives: ecosystem.file_names(),
            cell_name: ecosystem.cell_name(),
            example: ecosystem.example(),
        })
    };
    ECOSYSTEMS.into_iter().filter_map(suggestion).collect()
}
