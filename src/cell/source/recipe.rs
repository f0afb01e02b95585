//! All that decides a cell's content besides its source, and how that is applied.
//!
//! A recipe finds the cell's root in the source, deals with its links, applies its patches and adds
//! its build file. The recipe and the source together give the cell's [`Identity`] in the store.

use std::io::Read;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::patch::{self, Patch};
use super::{Effective, Job, Materialized, Provenance, Request, links, root};
use crate::cell::store::{Entry, Identity, Manifest, Node, Transaction};
use crate::cell::symlink::Links;
use crate::config::{Cell, Source, Symlinks};
use crate::error::{Error, Result};
use crate::sys::files::open_regular;

/// Bazel and Buck2 each find a cell's `build_file` under their own name.
pub(super) const BUILD_FILE_NAMES: [&str; 2] = ["BUILD.bazel", "BUCK"];
/// The source's own build files of these names would be read in its place, or beside it.
const OTHER_BUILD_FILE_NAMES: [&str; 2] = ["BUILD", "BUCK.v2"];
const MAX_BUILD_FILE_BYTES: u64 = 64 << 20;

pub(super) struct Recipe<'a> {
    cell: &'a Cell,
    /// `None` only for a Nix cell.
    symlinks: Option<Symlinks>,
    patches: Vec<Patch>,
    build_file: Option<Vec<u8>>,
    /// Goes up whenever a release would make another tree from the same input.
    materializer: u32,
}

/// Kept with a tree in the store, so that a second use has nothing to work out.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Notes {
    root: String,
    symlink_level: Option<u32>,
    warnings: Vec<String>,
}

/// A source as it came.
pub(super) struct Fetched {
    pub(super) effective: Effective,
    pub(super) tree: Manifest,
    /// The submodules that were left empty.
    pub(super) holes: Vec<PathBuf>,
}

impl<'a> Recipe<'a> {
    pub(super) fn new(repo: &Path, Request { name, cell, .. }: Request<'a>) -> Result<Self> {
        let is_nix = cell.source.is_nix();
        let build_file = cell.build_file.as_ref();
        let build_file = build_file.map(|path| read_build_file(repo, path.as_path()));
        let patches = patch::read_all(repo, name, cell)?;
        // Version 2 changed only unpacking and patching, so other cells keep their identities.
        let is_archive = matches!(cell.source, Source::Archive { .. });
        let materializer = if is_archive || !patches.is_empty() {
            2
        } else {
            1
        };
        Ok(Self {
            cell,
            materializer,
            symlinks: cell.symlinks.or((!is_nix).then_some(Symlinks::Check)),
            patches,
            build_file: build_file.transpose()?,
        })
    }

    /// The same recipe as the first release had it, if that differs from this one.
    pub(super) fn of_first_release(self) -> Option<Self> {
        let earlier = Self {
            materializer: 1,
            ..self
        };
        (self.materializer != earlier.materializer).then_some(earlier)
    }

    /// Whether the cell is all of a local directory, with nothing changed.
    pub(super) fn is_plain_copy(&self) -> bool {
        matches!(self.cell.source, Source::Path { fileset: None, .. })
            && matches!(self.symlinks, Some(Symlinks::Check | Symlinks::Keep))
            && self.cell.subdir.is_none()
            && self.cell.root_marker.is_none()
            && self.patches.is_empty()
            && self.build_file.is_none()
    }

    /// Names and URLs are left out: a mirror, or a renamed patch, gives the same cell.
    pub(super) fn identity(&self, effective: &Effective) -> Identity {
        let patches: Vec<_> = self.patches.iter().map(Patch::identity).collect();
        let mut parts = vec![
            json!(self.materializer),
            json!(effective.describe()),
            json!(self.cell.subdir),
            json!(self.cell.root_marker),
            json!(self.symlinks),
            json!(self.cell.symlink_level),
            json!(patches),
        ];
        if let Some(content) = &self.build_file {
            parts.push(json!(blake3::hash(content).to_hex().as_str()));
        }
        Identity::of(json!(parts).to_string().as_bytes())
    }

    /// Patches come after the root and the links are dealt with, so they apply to what the view
    /// shows. The level is checked last, so that no patch can get around it.
    pub(super) fn apply(
        &self,
        fetched: Fetched,
        transaction: &mut Transaction,
        job: Job<'_>,
    ) -> Result<(Manifest, Notes)> {
        let Fetched { tree, holes, .. } = fetched;
        refuse_holes(holes.iter().filter(|hole| {
            self.cell
                .subdir
                .as_ref()
                .is_some_and(|subdir| subdir.as_path().starts_with(hole))
        }))?;
        let root = root::find(&tree, self.cell)?;
        let resolves = self.symlinks == Some(Symlinks::Resolve);
        let links = tree.links();
        let ends: Vec<_> = links
            .iter()
            .filter(|(path, _)| resolves && path.starts_with(&root))
            .filter_map(|(path, _)| tree.follow(path).ok())
            .collect();
        let needed = |hole: &&PathBuf| {
            ends.iter()
                .chain([&root])
                .any(|used| hole.starts_with(used) || used.starts_with(hole))
        };
        refuse_holes(holes.iter().filter(needed))?;
        let mut tree = links::extract(tree, &root, self.symlinks)?;
        for patch in &self.patches {
            job.note(&format!("applying {}", patch.record.path));
            patch.apply(&mut tree, transaction, job)?;
        }
        if let Some(content) = &self.build_file {
            add_build_file(content, &mut tree, transaction)?;
        }
        let notes = self.check_links(&root, &tree.links())?;
        Ok((tree, notes))
    }

    /// Holds the finished cell's links to its level. `root` is where the cell was in the source.
    pub(super) fn check_links(&self, root: &Path, links: &Links) -> Result<Notes> {
        let is_top = root.as_os_str().is_empty();
        Ok(Notes {
            root: if is_top {
                ".".into()
            } else {
                root.to_string_lossy().into()
            },
            symlink_level: links.level(),
            warnings: match self.symlinks {
                None | Some(Symlinks::Keep) => Vec::new(),
                Some(_) => links::check(links, self.cell.symlink_level)?,
            },
        })
    }

    pub(super) fn describe(&self, effective: Effective, entry: Entry<Notes>) -> Materialized {
        let Notes {
            root,
            symlink_level,
            mut warnings,
        } = entry.notes;
        warnings.extend(self.patches.iter().flat_map(Patch::warnings));
        let provenance = Provenance {
            declared: self.cell.source.clone(),
            identity: self.identity(&effective),
            effective,
            patches: self
                .patches
                .iter()
                .map(|patch| patch.record.clone())
                .collect(),
            root,
            symlinks: self.symlinks,
            symlink_level,
            materializer: self.materializer,
        };
        Materialized {
            root: entry.tree,
            provenance,
            warnings,
            snapshot: None,
            borrowed: entry.borrowed,
            _lease: entry.lease,
        }
    }
}

pub(super) fn read_build_file(repo: &Path, path: &Path) -> Result<Vec<u8>> {
    let unreadable = |cause| {
        Error::io(
            format!("cannot read the build file {}", path.display()),
            cause,
        )
        .hint("`build_file` is a file, and its path starts at the repository's root")
    };
    let (mut file, metadata) = open_regular(&repo.join(path)).map_err(unreadable)?;
    if metadata.len() > MAX_BUILD_FILE_BYTES {
        let limit = MAX_BUILD_FILE_BYTES >> 20;
        let cause = format!("{} is larger than {limit} MiB", path.display());
        return Err(Error::failure(cause).hint("check that `build_file` names a build file"));
    }
    let mut content = Vec::new();
    file.read_to_end(&mut content).map_err(unreadable)?;
    Ok(content)
}

fn add_build_file(
    content: &[u8],
    tree: &mut Manifest,
    transaction: &mut Transaction,
) -> Result<()> {
    for name in OTHER_BUILD_FILE_NAMES.map(Path::new) {
        if tree.get(name) != Some(&Node::Directory) {
            tree.remove(name);
        }
    }
    let blob = transaction.add_bytes(content, false)?;
    for name in BUILD_FILE_NAMES {
        tree.insert(name.into(), Node::File(blob))?;
    }
    Ok(())
}

fn refuse_holes<'a>(holes: impl Iterator<Item = &'a PathBuf>) -> Result<()> {
    let names: Vec<_> = holes.take(10).map(|hole| hole.to_string_lossy()).collect();
    if names.is_empty() {
        return Ok(());
    }
    Err(Error::failure(format!(
        "the commit has submodules, which would be empty: {}",
        names.join(", ")
    ))
    .hint("set `submodules = true` to fetch them"))
}
