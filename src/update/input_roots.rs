//! Keeps the inputs of flakes from the garbage collector, so that evaluation works offline.

use std::collections::{BTreeSet, HashSet};
use std::fs;
use std::path::PathBuf;

use crate::cell::history::History;
use crate::error::{Context, Result};
use crate::nix::{Derivation, fileset};

/// Makes the links in the history's `inputs` directory those that `derivations` call for. With
/// `keeps_others`, no link is removed.
pub(super) fn update(
    history: &History,
    derivations: &[&Derivation],
    keeps_others: bool,
) -> Result<()> {
    let mut flakes = HashSet::new();
    let of_each_flake = derivations.iter().filter(|it| flakes.insert(&it.flake));
    let mut wanted: BTreeSet<PathBuf> = of_each_flake.flat_map(|it| it.flake_inputs()).collect();
    let directory = history.directory().join("inputs");
    let cannot_write = || format!("cannot write to {}", directory.display());
    for link in fs::read_dir(&directory).into_iter().flatten().flatten() {
        let is_wanted = fs::read_link(link.path()).is_ok_and(|path| wanted.remove(&path));
        if !is_wanted && !keeps_others {
            fs::remove_file(link.path()).context(cannot_write)?;
        }
    }
    if wanted.is_empty() {
        return Ok(());
    }
    fs::create_dir_all(&directory).context(cannot_write)?;
    let with_link = |path: PathBuf| {
        let link = directory.join(path.file_name().unwrap_or_default());
        (path, link)
    };
    fileset::add_roots(&Vec::from_iter(wanted.into_iter().map(with_link)))?;
    Ok(())
}
