//! A local tree in memory. Versions of it share the directories that are the same in both.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use crate::cell::store::{Blob, Manifest, Node, Totals};
use crate::cell::symlink::Links;
use crate::cell::tree::{Digest, Kind, Outline, Outlined, digest_bytes, digest_directory};
use crate::error::Result;
use crate::sys::fingerprint::Fingerprint;

#[derive(Debug, Clone)]
pub(super) enum Child {
    Directory(Arc<Directory>),
    /// The fingerprint is there if the file cannot change without changing it.
    File(Blob, Option<Fingerprint>),
    Link(PathBuf),
}

pub(super) type Children = BTreeMap<OsString, Child>;

#[derive(Debug, Default)]
pub(crate) struct Directory {
    pub(super) children: Children,
    /// The same as the directory has in an index.
    pub(super) digest: Digest,
    /// Of all that is below it.
    pub(super) totals: Totals,
    /// How many directories above this one a link in it can lead, or `None` if it has no link.
    pub(super) link_reach: Option<usize>,
}

impl Directory {
    pub(super) fn new(children: Children) -> Result<Self> {
        let mut totals = Totals::default();
        let mut link_reach = None;
        for child in children.values() {
            match child {
                Child::Directory(directory) => {
                    totals.count(0)?;
                    totals.add(directory.totals)?;
                    let reach = directory.link_reach.map(|reach| reach.saturating_sub(1));
                    link_reach = link_reach.max(reach);
                }
                Child::File(blob, _) => totals.count(blob.size)?,
                Child::Link(target) => {
                    totals.count(0)?;
                    let ups = target
                        .components()
                        .filter(|part| *part == Component::ParentDir);
                    link_reach = link_reach.max(Some(ups.count()));
                }
            }
        }
        let entries = children.iter().map(|(name, child)| {
            let (kind, digest) = match child {
                Child::Directory(directory) => (Kind::Directory, directory.digest),
                Child::File(blob, _) => (blob.kind(), blob.digest()),
                Child::Link(target) => (Kind::Symlink, digest_bytes(target.as_os_str().as_bytes())),
            };
            (name.as_os_str(), kind, digest)
        });
        Ok(Self {
            digest: digest_directory(entries),
            children,
            totals,
            link_reach,
        })
    }

    pub(super) fn subdirectory(&self, name: &OsStr) -> Option<&Arc<Self>> {
        match self.children.get(name)? {
            Child::Directory(directory) => Some(directory),
            Child::File(..) | Child::Link(_) => None,
        }
    }

    /// Calls `visit` with the path of each entry. A directory is entered if it gives `true`.
    pub(super) fn walk(
        &self,
        prefix: &Path,
        visit: &mut impl FnMut(PathBuf, &Child) -> Result<bool>,
    ) -> Result<()> {
        for (name, child) in &self.children {
            if visit(prefix.join(name), child)?
                && let Child::Directory(directory) = child
            {
                directory.walk(&prefix.join(name), visit)?;
            }
        }
        Ok(())
    }

    pub(crate) fn to_manifest(&self) -> Result<Manifest> {
        let mut manifest = Manifest::default();
        self.walk(Path::new(""), &mut |path, child| {
            manifest.insert(path, child.to_node())?;
            Ok(true)
        })?;
        Ok(manifest)
    }

    pub(crate) fn links(&self) -> Links {
        let mut links = Vec::new();
        self.collect_links(Path::new(""), &mut links);
        links
            .iter()
            .map(|(path, target)| (path.as_path(), target))
            .collect()
    }

    fn collect_links(&self, prefix: &Path, links: &mut Vec<(PathBuf, PathBuf)>) {
        if self.link_reach.is_none() {
            return;
        }
        for (name, child) in &self.children {
            match child {
                Child::Directory(directory) => directory.collect_links(&prefix.join(name), links),
                Child::Link(target) => links.push((prefix.join(name), target.clone())),
                Child::File(..) => {}
            }
        }
    }

    /// Adds `path`, where this directory is, and the path of each directory below it.
    pub(super) fn collect_directories(&self, path: PathBuf, paths: &mut Vec<PathBuf>) {
        for (name, child) in &self.children {
            if let Child::Directory(directory) = child {
                directory.collect_directories(path.join(name), paths);
            }
        }
        paths.push(path);
    }
}

impl Child {
    pub(super) fn to_node(&self) -> Node {
        match self {
            Self::Directory(_) => Node::Directory,
            Self::File(blob, _) => Node::File(*blob),
            Self::Link(target) => Node::Link(target.clone()),
        }
    }
}

impl Outline for Directory {
    fn digest(&self) -> Digest {
        self.digest
    }

    fn entries(&self) -> impl Iterator<Item = (&OsStr, Outlined<'_, Self>)> {
        self.children.iter().map(|(name, child)| {
            let entry = match child {
                Child::Directory(directory) => Outlined::Directory(&**directory),
                Child::File(blob, _) => Outlined::File(blob.kind(), blob.size, blob.digest()),
                Child::Link(target) => Outlined::Link(target),
            };
            (name.as_os_str(), entry)
        })
    }
}
