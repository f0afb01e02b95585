//! How a cell with its edits differs from the cell without them.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use super::Layer;
use crate::cell::source::patch::{self, Difference, Side};
use crate::cell::tree::{Entry, Kind, Tree, digest_file};
use crate::error::{Context, Error, Result};

/// A path where the layer has the say.
pub(crate) struct Edit<'a> {
    pub(crate) path: PathBuf,
    pub(crate) lower: Option<Entry<'a>>,
    pub(crate) upper: Option<Kind>,
}

impl Layer {
    /// Every path that is covered or added, each directory before what is in it. Some may hold
    /// just what the cell does.
    pub(crate) fn touched<'a>(&self, tree: &'a Tree) -> Result<Vec<Edit<'a>>> {
        let mut leads = BTreeSet::new();
        for path in self.journal.entries().keys() {
            leads.extend(path.ancestors().map(Path::to_owned));
        }
        let mut edits = Vec::new();
        self.walk(Path::new(""), Some(tree.root()), &leads, &mut edits)?;
        Ok(edits)
    }

    fn walk<'a>(
        &self,
        directory: &Path,
        lower: Option<Entry<'a>>,
        leads: &BTreeSet<PathBuf>,
        edits: &mut Vec<Edit<'a>>,
    ) -> Result<()> {
        let mut uppers = std::collections::BTreeMap::new();
        let real = self.upper_path(directory);
        if self.directory(directory, false).is_ok() {
            let cannot = || format!("cannot list {}", real.display());
            for entry in fs::read_dir(&real).context(cannot)? {
                let entry = entry.context(cannot)?;
                let kind = Kind::of(&entry.metadata().context(cannot)?).ok_or_else(|| {
                    Error::failure(format!(
                        "{} is a device, socket or FIFO",
                        entry.path().display()
                    ))
                    .hint("remove it: a cell can hold only files, directories and links")
                })?;
                uppers.insert(entry.file_name(), kind);
            }
        }
        let lowers = lower
            .into_iter()
            .flat_map(Entry::children)
            .map(|entry| entry.name().to_owned());
        for name in lowers
            .chain(uppers.keys().cloned())
            .collect::<BTreeSet<_>>()
        {
            let path = directory.join(&name);
            let lower = lower.and_then(|lower| lower.child(&name));
            let upper = uppers.get(&name).copied();
            let merged = lower.is_some_and(|lower| lower.kind() == Kind::Directory)
                && upper.is_none_or(|kind| kind == Kind::Directory);
            if self.hides(&path) || (upper.is_some() && !merged) {
                edits.push(Edit {
                    path: path.clone(),
                    lower,
                    upper,
                });
            } else if upper.is_none() && !leads.contains(&path) {
                continue;
            }
            self.walk(&path, lower, leads, edits)?;
        }
        Ok(())
    }

    /// The files and links that really differ.
    pub(crate) fn changes<'a>(&self, tree: &'a Tree) -> Result<Vec<Edit<'a>>> {
        let mut changes = Vec::new();
        for mut edit in self.touched(tree)? {
            edit.lower = edit.lower.filter(|lower| lower.kind() != Kind::Directory);
            edit.upper = edit.upper.filter(|&kind| kind != Kind::Directory);
            let real = self.upper_path(&edit.path);
            let cannot = || format!("cannot read {}", real.display());
            let same = match (edit.lower, edit.upper) {
                (Some(lower), Some(kind)) if lower.kind() == kind => match lower.link_target() {
                    Some(target) => fs::read_link(&real).context(cannot)?.as_os_str() == target,
                    None => {
                        fs::File::open(&real)
                            .and_then(digest_file)
                            .context(cannot)?
                            == lower.digest()
                    }
                },
                (lower, upper) => lower.is_none() && upper.is_none(),
            };
            if !same {
                changes.push(edit);
            }
        }
        Ok(changes)
    }

    /// The patch that does to `tree` what the edits do. It is empty if they change nothing.
    pub(crate) fn patch(&self, tree: &Tree) -> Result<Vec<u8>> {
        let mut differences = Vec::new();
        for Edit { path, lower, upper } in self.changes(tree)? {
            let old = lower.zip(tree.real_path(&path));
            let old = old.map(|(entry, real)| match entry.link_target() {
                Some(target) => Side::Link {
                    target: target.to_owned(),
                },
                None => Side::File {
                    real,
                    executable: entry.kind() == Kind::Executable,
                },
            });
            let new = match upper {
                Some(kind) => Side::on_disk(self.upper_path(&path), kind)?,
                None => None,
            };
            differences.push(Difference { path, old, new });
        }
        patch::write(&differences)
    }

    /// The edited paths that an update has changed, added or removed since they were edited.
    pub(crate) fn conflicts(&self, tree: &Tree) -> Result<Vec<PathBuf>> {
        let covered = self.journal.entries();
        let outdated = |edit: &Edit<'_>| {
            let base = edit
                .path
                .ancestors()
                .find_map(|path| covered.get_key_value(path));
            match base {
                Some((path, &digest)) => tree.find(path).map(Entry::digest) != Some(digest),
                None => edit.lower.is_some(),
            }
        };
        let changes = self.changes(tree)?.into_iter();
        Ok(changes.filter(outdated).map(|edit| edit.path).collect())
    }
}
