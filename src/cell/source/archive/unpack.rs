//! Tells archives apart by their content, and places their entries in a tree.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, BufRead, BufReader, ErrorKind, Read};
use std::path::{Path, PathBuf};

use super::compression::Compression;
use super::{tar, zip};
use crate::cell::source::Job;
use crate::cell::store::{Astray, Intake, Manifest, Node};
use crate::error::{Context, Error, Result};

const BUFFER_BYTES: usize = 1 << 16;

pub(super) fn unpack(file: &File, intake: &mut Intake, job: Job<'_>) -> Result<Manifest> {
    let mut input = BufReader::with_capacity(BUFFER_BYTES, file);
    let start = input.fill_buf().context(|| "cannot read it")?;
    let mut unpacker = Unpacker {
        tree: Manifest::default(),
        intake,
        job,
    };
    // A plain tar file starts with a name, which may look like anything.
    if tar::starts(start) {
        tar::unpack(input, false, &mut unpacker)?;
    } else if let Some(compression) = Compression::of(start) {
        let mut input = compression.decoder(input).map_err(damaged)?;
        let mut start = Vec::new();
        (&mut input)
            .take(tar::BLOCK as u64)
            .read_to_end(&mut start)
            .map_err(damaged)?;
        if !tar::starts(&start) {
            return Err(unknown(&start));
        }
        tar::unpack(
            BufReader::with_capacity(BUFFER_BYTES, start.chain(input)),
            true,
            &mut unpacker,
        )?;
    } else if start.starts_with(b"PK") {
        zip::unpack(BufReader::new(input.into_inner()), &mut unpacker)?;
    } else {
        return Err(unknown(start));
    }
    Ok(unpacker.tree)
}

fn unknown(start: &[u8]) -> Error {
    let what = match start.trim_ascii_start() {
        [] => "it is empty",
        [b'<', ..] => "it looks like a web page",
        text if text.starts_with(b"version https://git-lfs") => "it is a Git LFS pointer",
        _ => "it is in another format, or damaged",
    };
    Error::failure(format!("this is not a tar or zip archive: {what}"))
        .hint("an archive is a zip file, or a tar file that is plain or compressed with gzip, xz, zstd or bzip2")
}

pub(super) fn damaged(cause: impl Into<io::Error>) -> Error {
    let cause = cause.into();
    let cause: &dyn Display = match cause.kind() {
        ErrorKind::UnexpectedEof => &"it ends too soon",
        _ => &cause,
    };
    Error::failure(format!("the archive is truncated or damaged: {cause}"))
        .hint("its hash is the declared one, so get a sound archive and change `sha256`")
}

/// Builds the tree that `tar` would: a later entry replaces an earlier one of the same name.
pub(super) struct Unpacker<'a> {
    tree: Manifest,
    intake: &'a mut Intake,
    pub(super) job: Job<'a>,
}

impl Unpacker<'_> {
    pub(super) fn add(&mut self, name: &[u8], node: Node) -> Result<()> {
        self.job.proceed()?;
        let path = self.place(name)?;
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
        let blob = self
            .intake
            .add(self.job.reading(content), size, mode & 0o100 != 0, damaged);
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
                Err(about(damaged(io::Error::other(cause))))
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
            .map_err(|astray| {
                let cause = match astray {
                    Astray::Outside => "would land outside the tree, through a symbolic link",
                    Astray::Loop => "lies behind a loop of symbolic links",
                };
                Error::failure(format!("{} {cause}", path.display()))
                    .hint("do not trust this archive")
            })?;
        Ok(directory.iter().chain(path.file_name()).collect())
    }
}
