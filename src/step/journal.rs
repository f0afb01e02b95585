//! The list of outputs that a run is publishing, so that the next run can clean up after a crash.
//!
//! While an output is published, it has temporary names in the repository, next to its own.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::content::PathKey;
use crate::error::Result;
use crate::sys::versioned::{self, Unusable};

pub(super) const FILE_NAME: &str = "pending.json";
const VERSION: u32 = 1;
const PREFIX: &str = ".turnkey-step-";

#[derive(Serialize, Deserialize)]
struct Journal {
    outputs: Vec<PathKey>,
}

/// Whether `path` is, or lies in, an output on its way in or out.
pub(super) fn is_temporary(path: &Path) -> bool {
    let mut names = path.as_os_str().as_bytes().split(|&byte| byte == b'/');
    names.any(|name| name.starts_with(PREFIX.as_bytes()))
}

/// Where the new content waits, and where the old may be set aside.
pub(super) fn temporary_names(output: &Path) -> [PathBuf; 2] {
    let key = crate::sys::dirs::key(output);
    ["new", "old"].map(|which| output.with_file_name(format!("{PREFIX}{key}.{which}")))
}

/// What the run that wrote `journal` may have left in the repository.
pub(super) fn leftovers(journal: &Path) -> Result<Vec<PathBuf>> {
    let outputs = match versioned::read_json(journal, VERSION) {
        Ok(Some(Journal { outputs })) => outputs,
        Ok(None) | Err(Unusable::Damaged(_)) => Vec::new(),
        Err(other) => return Err(other.into()),
    };
    Ok(outputs
        .iter()
        .flat_map(|key| temporary_names(key.path()))
        .collect())
}

pub(super) fn write(journal: &Path, outputs: &[&Path]) -> Result<()> {
    let outputs = outputs.iter().map(PathKey::new).collect();
    versioned::write_json(journal, VERSION, &Journal { outputs })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_version_1_journal_names_only_temporary_paths() {
        let path =
            Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/step-pending-v1.json");
        let left = leftovers(&path).unwrap();
        assert_eq!(left, temporary_names("gen/out".as_ref()));
        assert!(
            left.iter()
                .all(|path| is_temporary(path) && path.starts_with("gen"))
        );
    }

    #[test]
    fn a_newer_journal_is_refused_and_a_damaged_one_names_nothing() {
        let journal = tempfile::NamedTempFile::new().unwrap();
        let read = |text| {
            std::fs::write(&journal, text)
                .map(|()| leftovers(journal.path()))
                .unwrap()
        };
        assert!(
            read(r#"{"version":2}"#)
                .unwrap_err()
                .to_string()
                .contains("format version 2")
        );
        assert!(read(r#"{"version":1,"outp"#).unwrap().is_empty());
    }
}
