//! The fingerprint of a step's last successful run, as it is stored.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::content::{Content, Files, Hash, Key};
use crate::error::Result;
use crate::sys::versioned::{self, Unusable};

const VERSION: u32 = 1;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Record {
    /// Why it ran.
    pub(super) reason: String,
    pub(super) definition: Definition,
    pub(super) inputs: Files,
    pub(super) outputs: Files,
    pub(super) observed: Observed,
}

/// What a step is given, apart from the repository.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Definition {
    /// By key in the step's table.
    pub(super) keys: BTreeMap<String, Hash>,
    pub(super) environment: BTreeMap<String, Hash>,
    pub(super) cells: BTreeMap<String, Hash>,
}

/// What a step looked at beyond its declared inputs.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Observed {
    pub(super) reads: Files,
    pub(super) probes: BTreeMap<Key, Content>,
    pub(super) listings: BTreeMap<Key, Listing>,
}

/// A directory's members. It serves every filesystem mode, so a change of mode reruns nothing.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Listing {
    /// What the step was shown.
    pub(super) found: BTreeSet<Key>,
    /// What the full graph had there, if the directory was writable.
    pub(super) graph: Option<BTreeSet<Key>>,
}

impl Record {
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
        let record = Record::load(&path).unwrap().unwrap();
        assert_eq!(record.definition.keys["inputs"], Hash::of(["src"]));
        let one = Content::File(Hash(digest_file(&b"1\n"[..]).unwrap()));
        assert_eq!(record.inputs[&Key::new("src/a")].content, one);
        assert_eq!(record.observed.probes[&Key::new("no")], Content::Absent);
        let listing = &record.observed.listings[&Key::new("gen")];
        assert_eq!(listing.graph, Some([Key::new("out")].into()));
    }
}
