//! Which commit each `git` cell stands for, and keeping `turnkey.lock` in line with that.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::Serialize;

use super::argument::refuse_option;
use super::git::{Commit, Remote};
use super::pins::{Key, PinFile};
use super::{Job, Request};
use crate::config::CellName;
use crate::config::{Cell, Source};
use crate::error::{Error, Result, nearest};
use crate::sys::secrets;

/// A ref, and the commit that it is locked to.
#[derive(Debug, Serialize)]
pub(crate) struct Locked {
    pub(crate) git: String,
    #[serde(rename = "ref")]
    pub(crate) reference: String,
    pub(crate) commit: Commit,
    /// What it was locked to before.
    pub(crate) previous: Option<Commit>,
}

enum Selector {
    Commit(Commit),
    /// It may move, so the lock says what it stands for.
    Ref(Key),
}

/// What a `git` cell asks for.
fn selector(name: &CellName, cell: &Cell) -> Result<Option<Selector>> {
    let Source::Git {
        url,
        reference,
        commit,
        ..
    } = &cell.source
    else {
        return Ok(None);
    };
    let reference = reference.as_deref().unwrap_or("HEAD");
    refuse_option("ref", reference)?;
    if let Some(commit) = commit {
        refuse_option("commit", commit)?;
        return Ok(Some(Selector::Commit(commit.clone().try_into()?)));
    }
    // From git-check-ref-format(1): these make a pattern or an expression of a name.
    if reference.contains(|c: char| c.is_control() || " ~^:?*[\\".contains(c)) {
        return Err(Error::failure(format!(
            "`ref` is {reference:?}, which cannot be the name of a ref"
        ))
        .hint("name one branch or tag, or use `commit`"));
    }
    Ok(Some(match Commit::try_from(reference.to_owned()) {
        Ok(commit) if commit.is_whole() => Selector::Commit(commit),
        _ => Selector::Ref(Key {
            cell: name.clone(),
            git: url.clone(),
            reference: reference.into(),
        }),
    }))
}

/// The key in the lock of a cell that follows a ref.
pub(super) fn key(name: &CellName, cell: &Cell) -> Result<Option<Key>> {
    Ok(match selector(name, cell)? {
        Some(Selector::Ref(key)) => Some(key),
        _ => None,
    })
}

/// Resolves the refs of one repository's cells, and locks them.
pub(crate) struct RefLocker {
    repo: PathBuf,
    cache: PathBuf,
    pub(super) pins: Arc<PinFile>,
}

impl RefLocker {
    /// `cache` is turnkey's cache directory.
    pub(crate) fn new(repo: &Path, cache: &Path) -> Self {
        Self {
            repo: repo.to_owned(),
            cache: cache.to_owned(),
            pins: Arc::new(PinFile::new(repo, cache)),
        }
    }

    /// The commit that a `git` cell declares, or that its ref is locked to.
    pub(super) fn commit(&self, Request { name, cell, .. }: Request<'_>) -> Result<Option<Commit>> {
        match selector(name, cell)? {
            Some(Selector::Commit(commit)) => Ok(Some(commit)),
            Some(Selector::Ref(key)) => self.pins.commit(&key),
            None => Ok(None),
        }
    }

    /// Resolves and locks the cell's ref, if it has one that is not locked yet.
    pub(super) fn lock_ref(
        &self,
        Request { name, cell, .. }: Request<'_>,
        job: Job<'_>,
    ) -> Result<()> {
        match key(name, cell)? {
            Some(key) if self.pins.commit(&key)?.is_none() => {
                self.pins.settle(&key, self.resolve(&key, job)?, job)
            }
            _ => Ok(()),
        }
    }

    fn resolve(&self, key: &Key, job: Job<'_>) -> Result<Commit> {
        Remote::new(&self.repo, &key.git, &self.cache)?.resolve(&key.reference, job)
    }

    /// Locks each ref that is not locked yet, and forgets the cells that no longer have one. It
    /// resolves again those that `update` names, or all if that is empty. On an error the file is
    /// as it was.
    pub(crate) fn lock(
        &self,
        cells: &BTreeMap<CellName, Cell>,
        update: Option<&[CellName]>,
        job: Job<'_>,
    ) -> Result<BTreeMap<CellName, Locked>> {
        let mut keys = BTreeMap::new();
        for (name, cell) in cells {
            keys.extend(key(name, cell).map_err(about(name))?.map(|key| (name, key)));
        }
        if let Some(name) = update
            .into_iter()
            .flatten()
            .find(|name| !keys.contains_key(name))
        {
            let (cause, hint) = match nearest(name.as_str(), cells.keys().map(CellName::as_str)) {
                _ if cells.contains_key(name) => (
                    "follows no Git ref",
                    "only a `git` cell with no `commit` can move".into(),
                ),
                Some(near) => ("is not in turnkey.toml", format!("did you mean `{near}`?")),
                None => ("is not in turnkey.toml", "add a `git` cell first".into()),
            };
            return Err(Error::usage(format!("the cell `{name}` {cause}")).hint(hint));
        }
        let before = self.pins.read()?;
        let moves = |name| update.is_some_and(|names| names.is_empty() || names.contains(name));
        let mut resolved = Vec::new();
        for (name, key) in keys
            .iter()
            .filter(|(name, key)| moves(**name) || before.get(key).is_none())
        {
            resolved.push((key.clone(), self.resolve(key, job).map_err(about(name))?));
        }
        let after = self.pins.change(job, |pins| {
            pins.cells.retain(|name, _| keys.contains_key(name));
            for (key, commit) in resolved {
                pins.set(key, commit);
            }
        })?;
        let report = |key: Key| {
            let (commit, previous) = (after.get(&key)?, before.get(&key));
            Some((
                key.cell,
                Locked {
                    git: secrets::hide(&key.git).into_owned(),
                    reference: key.reference,
                    commit,
                    previous,
                },
            ))
        };
        Ok(keys.into_values().filter_map(report).collect())
    }
}

fn about(name: &CellName) -> impl Fn(Error) -> Error {
    move |error| error.about(format!("cell {name}"))
}
