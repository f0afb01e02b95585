//! Decides what goes into the sparse copy. A wrong guess costs another run of Nix, and no more.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::error::Result;
use crate::nix::evaluate::item::Item;
use crate::nix::evaluate::local_flake::LocalFlake;
use crate::nix::evaluate::sparse_copy::{Budget, SparseCopy};
use crate::nix::observe::{Aspect, Observation};

/// A small flake is copied whole, so it never needs a second run.
const FIRST_GUESS: Budget = Budget {
    entries: 200,
    bytes: 1 << 20,
};
/// What is copied around each path that a run found lacking.
const SECOND_GUESS: Budget = Budget {
    entries: 1000,
    bytes: 8 << 20,
};
/// With no earlier evaluation to go by, this many Nix files are copied as well.
const MAX_GUESSED_CODE: usize = 1000;
/// After this many runs that lacked something, everything is copied.
const MAX_MISSES: usize = 4;

pub(super) struct Guesser {
    /// How many runs have found something lacking.
    misses: usize,
}

impl Guesser {
    /// Copies what `items` will probably need.
    pub(super) fn begin(
        copy: &mut SparseCopy<'_>,
        flake: &LocalFlake,
        items: &[Item],
    ) -> Result<Self> {
        let mut traces = HashSet::new();
        for trace in items.iter().filter_map(|item| item.earlier.as_ref()) {
            if !traces.insert(Arc::as_ptr(trace)) {
                continue;
            }
            for Observation { subject, .. } in &trace.observations {
                if let Some(path) = flake.path_of(subject) {
                    copy.add(subject.aspect, path)?;
                }
            }
        }
        if traces.is_empty()
            && let Some(index) = copy.index()
        {
            let files = index.below(&flake.top).map(|(file, _)| file);
            let code = files.filter(|file| file.extension().is_some_and(|end| end == "nix"));
            for file in code.take(MAX_GUESSED_CODE) {
                let path = file.strip_prefix(&flake.top).unwrap_or(&file);
                copy.add(Aspect::Content, path)?;
            }
        }
        copy.add_below(flake.subdirectory(), FIRST_GUESS)?;
        Ok(Self { misses: 0 })
    }

    /// Copies what a run found `lacking`, and more around it with each miss.
    pub(super) fn grow(
        &mut self,
        copy: &mut SparseCopy<'_>,
        lacking: &[(Aspect, PathBuf)],
    ) -> Result<()> {
        self.misses += 1;
        let mut guessed = HashSet::new();
        for (aspect, path) in lacking {
            // Whether a file exists is usually asked in order to read it.
            copy.add(*aspect, path)?;
            copy.add(Aspect::Content, path)?;
            let (around, budget) = match aspect {
                Aspect::Listing if self.misses > 1 => (Some(&**path), Budget::UNLIMITED),
                Aspect::Listing => (Some(&**path), SECOND_GUESS),
                // Its neighbours, or the same file in the directories beside its own.
                _ => (path.ancestors().nth(self.misses), SECOND_GUESS),
            };
            if let Some(around) = around.filter(|around| guessed.insert(*around)) {
                copy.add_below(around, budget)?;
            }
        }
        if self.misses >= MAX_MISSES {
            copy.add_below(Path::new(""), Budget::UNLIMITED)?;
        }
        Ok(())
    }
}
