//! All that decides a cell's content besides its source, and how that is applied.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::patch::{self, Patch};
use super::{Effective, Job, Materialized, Provenance, Request, links, root};
use crate::cell::store::{Entry, Identity, Intake, Manifest};
use crate::config::{Cell, Symlinks};
use crate::error::{Error, Result};

/// Goes up whenever the same source and settings would give another tree.
const MATERIALIZER: u32 = 1;

pub(super) struct Recipe<'a> {
    cell: &'a Cell,
    /// `None` only for a Nix cell.
    symlinks: Option<Symlinks>,
    patches: Vec<Patch>,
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
        let paths = patch::paths(repo, name, cell)?;
        Ok(Self {
            cell,
            symlinks: cell.symlinks.or((!is_nix).then_some(Symlinks::Check)),
            patches: paths
                .iter()
                .map(|path| Patch::read(repo, path))
                .collect::<Result<_>>()?,
        })
    }

    /// Names and URLs are left out: a mirror, or a renamed patch, gives the same cell.
    pub(super) fn identity(&self, effective: &Effective) -> Identity {
        let Cell {
            subdir,
            root_marker,
            symlink_level,
            ..
        } = self.cell;
        let source = match effective {
            Effective::Git { commit, submodules } => format!("git {commit} {submodules}"),
            Effective::Archive { sha256 } => format!("archive {sha256}"),
            Effective::Path { tree_hash } => format!("path {tree_hash}"),
            Effective::Nix { store_path } => format!("nix {store_path}"),
        };
        let patches: Vec<_> = self
            .patches
            .iter()
            .map(|patch| &patch.record.sha256)
            .collect();
        let all = serde_json::json!([
            MATERIALIZER,
            source,
            subdir,
            root_marker,
            self.symlinks,
            symlink_level,
            patches
        ]);
        Identity::of(all.to_string().as_bytes())
    }

    /// Patches come after the root and the links are dealt with, so they apply to what the view
    /// shows. The level is checked last, so that no patch can get around it.
    pub(super) fn apply(
        &self,
        fetched: Fetched,
        intake: &mut Intake,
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
            (job.log)(&format!("applying {}", patch.record.path));
            patch.apply(&mut tree, intake, job)?;
        }
        let links = tree.links();
        let notes = Notes {
            root: root
                .parent()
                .map_or(".".into(), |_| root.to_string_lossy().into()),
            symlink_level: links.level(),
            warnings: match self.symlinks {
                None | Some(Symlinks::Keep) => Vec::new(),
                Some(_) => links::check(&links, self.cell.symlink_level)?,
            },
        };
        Ok((tree, notes))
    }

    pub(super) fn describe(&self, effective: Effective, entry: Entry<Notes>) -> Materialized {
        let Notes {
            root,
            symlink_level,
            warnings,
        } = entry.notes;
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
            materializer: MATERIALIZER,
        };
        Materialized {
            root: entry.tree,
            provenance,
            warnings,
            _lease: entry.lease,
        }
    }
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
