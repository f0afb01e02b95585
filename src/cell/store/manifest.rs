//! A tree in memory. Sources are unpacked, patched and checked in this form, and reach the disk
//! only afterwards, so no name in them can make anything be written through a link.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::ops::Bound;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use super::Blob;
use super::limits::{
    MAX_DEPTH, MAX_NAME_BYTES, MAX_PATH_BYTES, MAX_TEXT_BYTES, Totals, too_many_entries,
};
use crate::cell::symlink::{Links, MAX_FOLLOWED};
use crate::error::{Error, Result};

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Node {
    Directory,
    File(Blob),
    Link(PathBuf),
}

/// Why a path leads nowhere in a tree.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum ResolveError {
    Outside,
    Loop,
}

/// Every path below the root, and what is there. A path's parent is always a directory in it.
#[derive(Debug, Clone, Default)]
pub(crate) struct Manifest {
    nodes: BTreeMap<PathBuf, Node>,
    /// These two count all that was ever inserted, which bounds the work as well as the result.
    totals: Totals,
    text_bytes: usize,
}

impl Manifest {
    /// The relative path that a name in an archive, a commit or a patch stands for.
    pub(crate) fn path_of(name: &[u8]) -> Result<PathBuf> {
        let path = Path::new(OsStr::from_bytes(name));
        let plain = |part| match part {
            Component::Normal(name) => Some(Ok(name)),
            Component::CurDir => None,
            _ => Some(Err(Error::failure(format!(
                "{} would land outside the tree",
                shown(path)
            ))
            .hint(
                "a name may not be absolute or contain `..`; do not trust this source",
            ))),
        };
        path.components().filter_map(plain).collect()
    }

    pub(crate) fn get(&self, path: &Path) -> Option<&Node> {
        if path.as_os_str().is_empty() {
            return Some(&Node::Directory);
        }
        self.nodes.get(path)
    }

    /// Each directory comes right before what is in it.
    pub(crate) fn iter(&self) -> impl DoubleEndedIterator<Item = (&Path, &Node)> {
        self.nodes.iter().map(|(path, node)| (&**path, node))
    }

    /// What is below `directory`, by its path from there.
    pub(crate) fn below<'a>(
        &'a self,
        directory: &Path,
    ) -> impl Iterator<Item = (&'a Path, &'a Node)> {
        let after = (Bound::Excluded(directory), Bound::Unbounded);
        let nodes = self.nodes.range::<Path, _>(after);
        nodes.map_while(move |(path, node)| Some((path.strip_prefix(directory).ok()?, node)))
    }

    pub(crate) fn links(&self) -> Links {
        let links = self.iter().filter_map(|(path, node)| match node {
            Node::Link(target) => Some((path, target)),
            _ => None,
        });
        links.collect()
    }

    /// Puts `node` in place of whatever file, link or empty directory is at `path`, and makes the
    /// directories above it.
    pub(crate) fn insert(&mut self, path: PathBuf, node: Node) -> Result<()> {
        self.admit(&path, &node)?;
        match self.get(&path) {
            Some(Node::Directory) if node == Node::Directory => return Ok(()),
            Some(Node::Directory)
                if path.parent().is_none() || self.below(&path).next().is_some() =>
            {
                return Err(clash(&path));
            }
            _ => {}
        }
        for above in path.ancestors().skip(1) {
            match self.get(above) {
                Some(Node::Directory) => break,
                Some(_) => return Err(clash(above)),
                None => {
                    self.admit(above, &Node::Directory)?;
                    self.nodes.insert(above.to_owned(), Node::Directory);
                }
            }
        }
        self.nodes.insert(path, node);
        Ok(())
    }

    /// Removes a file or link, and the directories that this leaves empty.
    pub(crate) fn remove(&mut self, path: &Path) {
        for path in path.ancestors() {
            if self.below(path).next().is_some() || self.nodes.remove(path).is_none() {
                break;
            }
        }
    }

    pub(crate) fn drop_links(&mut self) {
        self.nodes.retain(|_, node| !matches!(node, Node::Link(_)));
    }

    /// Makes `directory` the root.
    pub(crate) fn into_subtree(mut self, directory: &Path) -> Self {
        let inside = |(path, node): (PathBuf, Node)| {
            let path = path.strip_prefix(directory).ok()?;
            path.parent().map(|_| (path.to_owned(), node))
        };
        self.nodes = self.nodes.into_iter().filter_map(inside).collect();
        self
    }

    /// Where `path` ends once every link on it is followed. There may be nothing there.
    pub(crate) fn follow(&self, path: &Path) -> Result<PathBuf, ResolveError> {
        if self.get(path) == Some(&Node::Directory) {
            return Ok(path.to_owned());
        }
        let mut done = PathBuf::new();
        let mut rest: Vec<_> = path.components().rev().collect();
        let mut followed = 0;
        while let Some(part) = rest.pop() {
            match part {
                Component::CurDir => {}
                Component::ParentDir if done.pop() => {}
                Component::Normal(name) => done.push(name),
                _ => return Err(ResolveError::Outside),
            }
            if let Some(Node::Link(target)) = self.get(&done) {
                followed += 1;
                if followed > MAX_FOLLOWED {
                    return Err(ResolveError::Loop);
                }
                done.pop();
                rest.extend(target.components().rev());
            }
        }
        Ok(done)
    }

    /// Covers every name, kind, content and target.
    pub(crate) fn hash(&self) -> String {
        let mut hasher = blake3::Hasher::new();
        for (path, node) in self.iter() {
            hasher.update(path.as_os_str().as_bytes());
            match node {
                Node::Directory => hasher.update(b"\0d"),
                Node::File(blob) if blob.executable => hasher.update(b"\0x").update(&blob.hash),
                Node::File(blob) => hasher.update(b"\0f").update(&blob.hash),
                Node::Link(target) => hasher.update(b"\0l").update(target.as_os_str().as_bytes()),
            };
            hasher.update(b"\0");
        }
        hasher.finalize().to_hex().to_string()
    }

    /// Refuses a path that is too long or too deep for the store.
    pub(crate) fn check_path(path: &Path) -> Result<()> {
        let name = path.as_os_str().as_bytes();
        let parts = || name.split(|&byte| byte == b'/');
        if name.len() > MAX_PATH_BYTES || parts().count() > MAX_DEPTH {
            let cause = format!("is longer than {MAX_PATH_BYTES} bytes or {MAX_DEPTH} directories");
            return Err(unfit(path, &cause));
        }
        if name.contains(&0) || parts().any(|part| part.len() > MAX_NAME_BYTES) {
            let cause = format!("has a NUL, or a name longer than {MAX_NAME_BYTES} bytes");
            return Err(unfit(path, &cause));
        }
        Ok(())
    }

    /// Counts a new entry, and holds it and the tree to the limits.
    fn admit(&mut self, path: &Path, node: &Node) -> Result<()> {
        Self::check_path(path)?;
        let mut size = 0;
        self.text_bytes += path.as_os_str().len();
        match node {
            Node::Directory => {}
            Node::File(blob) => size = blob.size,
            Node::Link(target) => {
                let target = target.as_os_str().as_bytes();
                if !(1..=MAX_PATH_BYTES).contains(&target.len()) || target.contains(&0) {
                    let cause = format!(
                        "is a link whose target is empty, has a NUL or is longer than {MAX_PATH_BYTES} bytes"
                    );
                    return Err(unfit(path, &cause));
                }
                self.text_bytes += target.len();
            }
        }
        if self.text_bytes > MAX_TEXT_BYTES {
            return Err(too_many_entries());
        }
        self.totals.count(size)
    }
}

/// A path from a source, short enough for a message.
fn shown(path: &Path) -> String {
    let text: String = path.to_string_lossy().chars().take(200).collect();
    if text.is_empty() { ".".into() } else { text }
}

fn unfit(path: &Path, cause: &str) -> Error {
    Error::failure(format!("{} {cause}", shown(path))).hint("a cell cannot hold it; fix the source")
}

fn clash(path: &Path) -> Error {
    Error::failure(format!(
        "{} would be both a directory and a file or link",
        shown(path)
    ))
    .hint("one of the two has to go")
}
