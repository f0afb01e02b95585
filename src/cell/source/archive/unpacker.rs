//! Places the entries of an archive in a tree, and keeps each of them inside it.

use std::io::{self, Read};
use std::path::{Path, PathBuf};

use super::error::unreadable;
use crate::cell::source::Job;
use crate::cell::store::{Manifest, Node, ResolveError, Transaction};
use crate::error::{Error, Result};

/// Builds the tree that `tar` would: a later entry replaces an earlier one of the same name.
pub(super) struct Unpacker<'a> {
    tree: Manifest,
    transaction: &'a mut Transaction,
    job: Job<'a>,
}

impl<'a> Unpacker<'a> {
    pub(super) fn new(transaction: &'a mut Transaction, job: Job<'a>) -> Self {
        Self {
            tree: Manifest::default(),
            transaction,
            job,
        }
    }

    pub(super) fn into_tree(self) -> Manifest {
        self.tree
    }

    pub(super) fn add(&mut self, name: &[u8], node: Node) -> Result<()> {
        self.job.proceed()?;
        // Some archivers write an entry for the top, under this name.
        let is_top = name == b"/" && node == Node::Directory;
        let path = self.place(if is_top { b"." } else { name })?;
        self.tree.insert(path, node)
    }

    pub(super) fn add_file(
        &mut self,
        name: &[u8],
        mode: u32,
        size: u64,
        content: impl Read,
    ) -> Result<()> {
        let path = self.place(name)?;
        self.job.proceed()?;
        let blob = self.transaction.add(
            self.job.reading(content),
            size,
            mode & 0o100 != 0,
            unreadable,
        );
        let blob = blob.map_err(|error| error.about(path.display()))?;
        self.tree.insert(path, Node::File(blob))
    }

    pub(super) fn add_hard_link(&mut self, name: &[u8], target: &[u8]) -> Result<()> {
        let about =
            |error: Error| error.about(format!("the hard link {}", String::from_utf8_lossy(name)));
        let target = self.place(target).map_err(about)?;
        match self.tree.get(&target) {
            Some(Node::Directory) | None => {
                let cause = format!("there is no earlier file {}", target.display());
                Err(about(unreadable(io::Error::other(cause))))
            }
            Some(node) => self.add(name, node.clone()),
        }
    }

    pub(super) fn refuse_special(name: &[u8], what: &str) -> Result<()> {
        Err(Error::failure(format!("{} is {what}", String::from_utf8_lossy(name)))
            .hint("a cell can hold only files, directories and symbolic links; repack the archive without it"))
    }

    /// Where an entry of this name lands, after the links that came before it.
    fn place(&self, name: &[u8]) -> Result<PathBuf> {
        let path = Manifest::path_of(name)?;
        let directory = self
            .tree
            .follow(path.parent().unwrap_or(Path::new("")))
            .map_err(|error| {
                let cause = match error {
                    ResolveError::Outside => "would land outside the tree, through a symbolic link",
                    ResolveError::Loop => "lies behind a loop of symbolic links",
                };
                Error::failure(format!("{} {cause}", path.display()))
                    .hint("do not trust this archive")
            })?;
        Ok(directory.iter().chain(path.file_name()).collect())
    }
}
