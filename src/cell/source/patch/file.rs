//! One patch file.

use std::io::Read;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::parse::{Parsed, parse};
use super::text::{MAX_BYTES, check_size, normalize};
use super::{apply, series};
use crate::cell::source::Job;
use crate::cell::store::{Manifest, Transaction};
use crate::config::{Cell, CellName};
use crate::error::{Error, Result};
use crate::sys::files::open_regular;

/// How many leading directories are taken off each name, as by `patch -p1`.
const DEFAULT_STRIP: usize = 1;

/// A cell's patches, in the order in which they apply.
pub(crate) fn read_all(repo: &Path, name: &CellName, cell: &Cell) -> Result<Vec<Patch>> {
    let mut patches = Vec::new();
    for path in series::paths(repo, name, cell)? {
        let mut strips = cell.patch_strips.iter();
        let strip = strips.find(|(file, _)| file.as_path() == path);
        let strip = strip.map_or(DEFAULT_STRIP, |(_, strip)| *strip);
        let patch = read(&repo.join(&path)).and_then(|bytes| Patch::new(&path, bytes, strip));
        patches.push(patch.map_err(|error| error.about(format!("patch {}", path.display())))?);
    }
    Ok(patches)
}

fn read(path: &Path) -> Result<Vec<u8>> {
    let unreadable = |cause| {
        Error::io("cannot read it", cause)
            .hint("a patch is a file, and its path starts at the repository's root")
    };
    let (file, metadata) = open_regular(path).map_err(unreadable)?;
    check_size(metadata.len())?;
    let mut bytes = Vec::new();
    let read = file.take(MAX_BYTES).read_to_end(&mut bytes);
    read.map_err(unreadable)?;
    Ok(bytes)
}

/// What a provenance says of a patch.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct AppliedPatch {
    /// From the repository's root.
    pub(crate) path: String,
    /// Of its text, whatever encoding and line endings it was saved with.
    pub(crate) sha256: String,
}

/// A patch, read once so that what is applied is what was hashed.
pub(crate) struct Patch {
    pub(crate) record: AppliedPatch,
    strip: usize,
    parsed: Parsed,
}

impl Patch {
    pub(super) fn new(path: &Path, bytes: Vec<u8>, strip: usize) -> Result<Self> {
        let text = normalize(bytes)?;
        let record = AppliedPatch {
            path: path.to_string_lossy().into_owned(),
            sha256: format!("{:x}", Sha256::digest(&text)),
        };
        Ok(Self {
            record,
            strip,
            parsed: parse(&text, strip)?,
        })
    }

    /// This patch's part of a cell's identity.
    pub(crate) fn identity(&self) -> String {
        match self.strip {
            DEFAULT_STRIP => self.record.sha256.clone(),
            strip => format!("{} -p{strip}", self.record.sha256),
        }
    }

    /// Every path that the patch reads or writes.
    pub(crate) fn paths(&self) -> Vec<PathBuf> {
        let files = self.parsed.commits.iter().flatten();
        let paths = files.flat_map(|file| file.old.iter().chain(&file.new));
        paths.cloned().collect()
    }

    /// The differences that the patch mentions without holding them.
    pub(crate) fn warnings(&self) -> impl Iterator<Item = String> {
        let omissions = self.parsed.omissions.iter();
        omissions.map(|line| format!("patch {} holds no change for `{line}`", self.record.path))
    }

    pub(crate) fn apply(
        &self,
        tree: &mut Manifest,
        transaction: &mut Transaction,
        job: Job<'_>,
    ) -> Result<()> {
        for files in &self.parsed.commits {
            apply::apply(files, tree, transaction, job)
                .map_err(|error| error.about(format!("patch {}", self.record.path)))?;
        }
        Ok(())
    }
}
