//! What `history.json` holds.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::cell::source::Provenance;
use crate::config::CellName;
use crate::config::Source;
use crate::error::{Error, Result};

pub(super) const VERSION: u32 = 1;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Log {
    /// The generation that is served, or zero.
    pub(crate) current: u64,
    /// The highest number ever given out.
    pub(crate) highest: u64,
    /// The latest stamp ever given out.
    pub(crate) stamp: u64,
    /// While a rollback stands: a digest of the watched files as they were at the time.
    pub(crate) rollback: Option<String>,
    pub(crate) generated: Option<Generated>,
    /// Oldest first.
    pub(crate) generations: Vec<Generation>,
}

/// The cells as one switch left them.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Generation {
    pub(crate) number: u64,
    /// The generation that it replaced, or zero. After a rollback that is not the number below.
    pub(crate) previous: u64,
    /// Seconds since the epoch.
    pub(crate) created: u64,
    /// The cells that the switch added, replaced or removed.
    pub(crate) changed: Vec<CellName>,
    pub(crate) cells: BTreeMap<CellName, BuildRecord>,
}

/// One build of one cell.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct BuildRecord {
    /// Its index, from `trees/`.
    pub(crate) index: String,
    /// A digest of all that decides its content.
    pub(crate) recipe: String,
    /// In the Nix store as Nix spells it, or in the embedded store.
    pub(crate) store_path: String,
    pub(crate) declared: Source,
    pub(crate) derivation: Option<String>,
    /// What Nix built, even if a patched copy of that is served.
    #[serde(default)]
    pub(crate) output: Option<String>,
    /// Present if it lies in the embedded store.
    pub(crate) source: Option<Provenance>,
    /// What is odd about it, such as a link that leaves the cell.
    pub(crate) warnings: Vec<String>,
}

/// The layout's files.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Generated {
    pub(crate) index: String,
    pub(crate) recipe: String,
}

impl Log {
    pub(crate) fn find(&self, number: u64) -> Result<&Generation> {
        let found = self.generations.iter().find(|kept| kept.number == number);
        found.ok_or_else(|| {
            let kept: Vec<String> = self
                .generations
                .iter()
                .map(|kept| kept.number.to_string())
                .collect();
            if kept.is_empty() {
                return Error::failure("there is no generation yet")
                    .hint("mount the repository, and run `turnkey wait`");
            }
            let message = if (1..=self.highest).contains(&number) {
                format!("generation {number} is gone")
            } else {
                format!("there is no generation {number}")
            };
            Error::failure(message).hint(format!("the kept generations are {}", kept.join(", ")))
        })
    }

    /// The generation that `generation` replaced, unless it was the first.
    pub(crate) fn before(&self, generation: &Generation) -> Result<Option<&Generation>> {
        (generation.previous != 0)
            .then(|| self.find(generation.previous))
            .transpose()
    }

    /// Forgets the oldest generations, never the current one, until `keep` are left.
    pub(crate) fn prune(&mut self, keep: usize) -> Vec<u64> {
        let numbers = self.generations.iter().map(|kept| kept.number);
        let excess = self.generations.len().saturating_sub(keep);
        let gone: Vec<u64> = numbers
            .filter(|&number| number != self.current)
            .take(excess)
            .collect();
        self.generations.retain(|kept| !gone.contains(&kept.number));
        gone
    }

    pub(super) fn indexes(&self) -> impl Iterator<Item = &str> {
        let records = self.generations.iter().flat_map(|kept| kept.cells.values());
        let generated = self
            .generated
            .iter()
            .map(|generated| generated.index.as_str());
        records.map(|record| record.index.as_str()).chain(generated)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fixture() -> Log {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("history.json");
        std::fs::write(&path, include_str!("fixtures/history-v1.json")).unwrap();
        crate::sys::versioned::read_json(&path, VERSION)
            .unwrap()
            .unwrap()
    }

    #[test]
    fn the_first_format_still_opens() {
        let log = fixture();
        let cells = &log.find(log.current).unwrap().cells;
        assert_eq!(cells["a"].declared, Source::Discovered);
        assert!(cells["api"].source.is_some());
    }

    #[test]
    fn pruning_spares_the_generation_that_was_rolled_back_to() {
        let mut log = fixture();
        assert_eq!((log.current, log.prune(1)), (1, vec![2]));
        assert!(log.find(2).unwrap_err().to_string().contains("is gone"));
    }
}
