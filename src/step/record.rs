//! The stored record of a step's last successful run: all that the run depended on, and what it made.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::content::{Content, Files, HexDigest, PathKey};
use crate::error::Result;
use crate::sys::versioned::{self, Unusable};

const VERSION: u32 = 1;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct RunRecord {
    /// Why the step ran.
    pub(super) reason: String,
    pub(super) definition: Definition,
    pub(super) inputs: Files,
    pub(super) outputs: Files,
    pub(super) observed: Observations,
}

/// What a step is given, apart from the repository.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Definition {
    /// By key in the step's table.
    pub(super) keys: BTreeMap<String, HexDigest>,
    pub(super) environment: BTreeMap<String, HexDigest>,
    pub(super) cells: BTreeMap<String, HexDigest>,
}

/// What a step looked at beyond its declared inputs.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Observations {
    pub(super) reads: Files,
    pub(super) probes: BTreeMap<PathKey, Content>,
    pub(super) listings: BTreeMap<PathKey, ListedNames>,
}

/// A directory's members. It serves every filesystem mode, so a change of mode reruns nothing.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct ListedNames {
    /// What the step was shown.
    pub(super) found: BTreeSet<PathKey>,
    /// What the full graph had there, if the directory was writable.
    pub(super) graph: Option<BTreeSet<PathKey>>,
}

impl RunRecord {
    /// A damaged record is as good as none: the step runs, and replaces it.
    pub(super) fn load(path: &Path) -> Result<Option<Self>> {
        let error = match versioned::read_json(path, VERSION) {
            Ok(record) => return Ok(record),
            Err(Unusable::Damaged(error)) => error,
            Err(other) => return Err(other.into()),
        };
        tracing::debug!("{error}");
        Ok(None)
    }

    pub(super) fn save(&self, path: &Path) -> Result<()> {
        versioned::write_json(path, VERSION, self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cell::tree::digest_file;

    #[test]
    fn a_version_1_record_is_read() {
        let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/step-record-v1.json");
        let record = RunRecord::load(&path).unwrap().unwrap();
        assert_eq!(record.definition.keys["inputs"], HexDigest::of(["src"]));
        let one = Content::File(HexDigest(digest_file(&b"1\n"[..]).unwrap()));
        assert_eq!(record.inputs[&PathKey::new("src/a")].content, one);
        assert_eq!(record.observed.probes[&PathKey::new("no")], Content::Absent);
        let listing = &record.observed.listings[&PathKey::new("gen")];
        assert_eq!(listing.graph, Some([PathKey::new("out")].into()));
    }
}
