//! The record of what turnkey has written in the checkout.
//!
//! It is written before the files are, so after a crash it still tells them from the user's.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::io::ErrorKind;
use std::path::{Component, Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::error::{Context, Result};
use crate::sys::versioned::{self, Unusable};

const VERSION: u32 = 1;

/// Holds the manifest and the drafts of generated files.
pub(super) const DIRECTORY: &str = ".turnkey/generated";

/// All paths start at the repository's root.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Manifest {
    /// Each file with the digests that it may have: two while it is being replaced.
    pub(super) files: BTreeMap<PathBuf, BTreeSet<String>>,
    /// The directories that were made for those files.
    pub(super) directories: BTreeSet<PathBuf>,
    /// The files that were not written, because the name is the user's.
    pub(super) taken: BTreeSet<PathBuf>,
}

fn location(repo: &Path) -> PathBuf {
    repo.join(DIRECTORY).join("manifest.json")
}

impl Manifest {
    /// A damaged manifest reads as an empty one, which claims no file.
    pub(super) fn read(repo: &Path) -> Result<Self> {
        let mut manifest: Self = match versioned::read_json(&location(repo), VERSION) {
            Err(Unusable::Damaged(_)) => Self::default(),
            other => other?.unwrap_or_default(),
        };
        // A clone can bring a manifest with it, and that must not lead out of the repository.
        let is_inside = |path: &PathBuf| {
            path.components()
                .all(|part| matches!(part, Component::Normal(_)))
        };
        manifest.files.retain(|path, _| is_inside(path));
        manifest.directories.retain(is_inside);
        Ok(manifest)
    }

    /// An empty manifest is stored as no file.
    pub(super) fn write(&self, repo: &Path) -> Result<()> {
        let path = location(repo);
        if *self != Self::default() {
            fs::create_dir_all(repo.join(DIRECTORY))
                .context(|| format!("cannot create {}", repo.join(DIRECTORY).display()))?;
            return versioned::write_json(&path, VERSION, self);
        }
        match fs::remove_file(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            removed => removed.context(|| format!("cannot remove {}", path.display()))?,
        }
        // A draft that a crash left keeps the directory, which does no harm.
        let _ = fs::remove_dir(repo.join(DIRECTORY));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_opens_and_claims_nothing_outside_the_repository() {
        let repo = tempfile::tempdir().unwrap();
        fs::create_dir_all(repo.path().join(DIRECTORY)).unwrap();
        let text = r#"{"version":1,"files":{"a/b":["x"],"../c":["y"],"/d":["z"]},"directories":["a",".."],"taken":["e"]}"#;
        fs::write(location(repo.path()), text).unwrap();
        let expected = Manifest {
            files: [("a/b".into(), ["x".to_owned()].into())].into(),
            directories: ["a".into()].into(),
            taken: ["e".into()].into(),
        };
        assert_eq!(Manifest::read(repo.path()).unwrap(), expected);
    }
}
