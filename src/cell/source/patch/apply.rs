//! Applies one commit's changes to a tree in memory.

use std::collections::{BTreeMap, HashSet};
use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

use super::parse::{FilePatch, Moved};
use super::text::check_size;
use super::{binary, hunk};
use crate::cell::source::Job;
use crate::cell::store::{Manifest, Node, Transaction};
use crate::cell::tree::Kind;
use crate::error::{Error, Result};

/// As in Git, the order of the files does not matter: two may swap names, and a file may take the
/// place of a directory that is emptied further down. So the tree changes only at the end.
pub(super) fn apply(
    files: &[FilePatch],
    tree: &mut Manifest,
    transaction: &mut Transaction,
    job: Job<'_>,
) -> Result<()> {
    let renamed = files
        .iter()
        .filter(|file| file.moved == Some(Moved::Renamed));
    let mut pending = Pending {
        tree,
        changes: BTreeMap::new(),
        vacated: renamed.filter_map(|file| file.old.as_deref()).collect(),
    };
    for file in files {
        job.proceed()?;
        let name = file.new.as_deref().or(file.old.as_deref());
        let about = |error: Error| error.about(name.unwrap_or(Path::new("")).display());
        pending.add(file, transaction).map_err(about)?;
    }
    let changes = pending.changes;
    for (path, _) in changes.iter().filter(|(_, node)| node.is_none()) {
        tree.remove(path);
    }
    for (path, node) in changes {
        if let Some(node) = node {
            tree.insert(path.to_owned(), node)?;
        }
    }
    Ok(())
}

struct Pending<'a, 'tree> {
    tree: &'tree Manifest,
    changes: BTreeMap<&'a Path, Option<Node>>,
    vacated: HashSet<&'a Path>,
}

impl<'a> Pending<'a, '_> {
    /// The file or link at `path`, after the changes so far.
    fn current(&self, path: &Path) -> Option<&Node> {
        let node = self
            .changes
            .get(path)
            .map_or_else(|| self.tree.get(path), Option::as_ref);
        node.filter(|node| **node != Node::Directory)
    }

    fn add(&mut self, file: &'a FilePatch, transaction: &mut Transaction) -> Result<()> {
        let (from, to) = self.paths(file);
        let old = from.map(|from| {
            let original = file.moved.and_then(|_| self.tree.get(from));
            let found = original
                .filter(|node| **node != Node::Directory)
                .or_else(|| self.current(from));
            found.ok_or_else(|| self.missing(from, file))
        });
        let (old_kind, content) = match old.transpose()? {
            Some(Node::File(blob)) => {
                check_size(blob.size)?;
                (blob.kind(), transaction.read(*blob)?)
            }
            Some(Node::Link(target)) => (Kind::Symlink, target.as_os_str().as_bytes().to_vec()),
            Some(Node::Directory) | None => (Kind::File, Vec::new()),
        };
        let content = new_content(file, from.is_some(), &content)?;
        if let Some(from) = from.filter(|_| file.moved == Some(Moved::Renamed)) {
            self.changes.entry(from).or_default();
        }
        let Some(to) = to else {
            if !content.is_empty() {
                return Err(stale(
                    "hunk 1 deletes the file, but the file holds more than the patch does",
                ));
            }
            if let Some(from) = from {
                self.changes.insert(from, None);
            }
            return Ok(());
        };
        let leaving = self.vacated.contains(to) && !self.changes.contains_key(to);
        if from != Some(to) && self.current(to).is_some() && !leaving {
            return Err(stale("hunk 1 creates the file, but it is already there"));
        }
        let node = match file.kind.unwrap_or(old_kind) {
            Kind::Symlink => Node::Link(OsString::from_vec(content).into()),
            kind => Node::File(transaction.add_bytes(&content, kind == Kind::Executable)?),
        };
        self.changes.insert(to, Some(node));
        Ok(())
    }

    /// The file to read, and the file to write.
    fn paths(&self, file: &'a FilePatch) -> (Option<&'a Path>, Option<&'a Path>) {
        match (file.old.as_deref(), file.new.as_deref()) {
            (Some(old), Some(new)) if file.moved.is_none() => {
                // Of `f.orig` and `f`, or `f` and `f.new`, the shorter is meant if both are there.
                let new_is_copy = new
                    .as_os_str()
                    .as_bytes()
                    .starts_with(old.as_os_str().as_bytes());
                let names = if new_is_copy { [old, new] } else { [new, old] };
                let found = names.into_iter().find(|path| self.current(path).is_some());
                let from_nothing = matches!(&file.hunks[..], [only] if only.old.is_empty() && only.lines_before == 0);
                (
                    found.or((!from_nothing).then_some(new)),
                    found.or(Some(new)),
                )
            }
            both => both,
        }
    }

    fn missing(&self, path: &Path, file: &FilePatch) -> Error {
        let what = match file.hunks.first() {
            Some(hunk) => format!("hunk 1 ({})", hunk.heading),
            None => "the change".into(),
        };
        let is_link = |above: &&Path| matches!(self.tree.get(above), Some(Node::Link(_)));
        match path.ancestors().find(is_link) {
            Some(link) => Error::failure(format!(
                "{what} does not apply: {} is a symbolic link",
                link.display()
            ))
            .hint("patch the file where it really is, or set `symlinks = \"resolve\"`"),
            None => Error::failure(format!(
                "{what} does not apply: the cell has no file {}",
                path.display()
            ))
            .hint("names start at the cell's root, once `strip` directories (1 by default) are taken off"),
        }
    }
}

fn new_content(file: &FilePatch, existed: bool, old: &[u8]) -> Result<Vec<u8>> {
    let Some(binary) = &file.binary else {
        return hunk::apply(&file.hunks, old);
    };
    // A binary patch has no context, only the name of what it was made from.
    let is_sha1 = file.old_id.len() == 40;
    if existed && is_sha1 && file.old_id != binary::blob_id(old) {
        return Err(stale("the binary hunk was made from other content"));
    }
    binary
        .apply(old)
        .ok_or_else(|| stale("the binary hunk is damaged"))
}

fn stale(cause: &str) -> Error {
    Error::failure(cause).hint("make the patch again from this version of the source")
}
