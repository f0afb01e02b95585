//! Goes through the regular files of a package's archive.
//!
//! An `archive` cell gives the tree that tar would. A package must give the tree that its package
//! manager would, and those leave out links and empty directories, and move and rename files.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::PathBuf;

use flate2::bufread::MultiGzDecoder;
use zip::ZipArchive;

use crate::cell::source::Job;
use crate::cell::store::Manifest;
use crate::error::{Error, Result};

const BUFFER_BYTES: usize = 1 << 16;

/// A regular file in an archive.
pub(super) struct Member<'a> {
    /// Relative, with no `..` in it.
    pub(super) path: PathBuf,
    pub(super) executable: bool,
    pub(super) size: u64,
    pub(super) content: &'a mut dyn Read,
}

/// Visits the files of a tar archive that is plain or compressed with gzip.
pub(super) fn tar(
    file: &File,
    job: Job<'_>,
    mut visit: impl FnMut(Member<'_>) -> Result<()>,
) -> Result<()> {
    let mut input = BufReader::with_capacity(BUFFER_BYTES, job.reading(file));
    let input: Box<dyn Read> = if input
        .fill_buf()
        .map_err(damaged)?
        .starts_with(&[0x1f, 0x8b])
    {
        let decoder = MultiGzDecoder::new(input);
        Box::new(BufReader::with_capacity(BUFFER_BYTES, decoder))
    } else {
        Box::new(input)
    };
    for entry in tar::Archive::new(input).entries().map_err(damaged)? {
        let mut entry = entry.map_err(damaged)?;
        let kind = entry.header().entry_type();
        let name = entry.path_bytes();
        if !(kind.is_file() || kind.is_contiguous()) || name.ends_with(b"/") {
            continue;
        }
        visit(Member {
            path: Manifest::path_of(&name)?,
            executable: entry.header().mode().is_ok_and(|mode| mode & 0o100 != 0),
            size: entry.size(),
            content: &mut entry,
        })?;
    }
    Ok(())
}

/// Visits the files of a zip archive. As for pip and Go, a link is a file that holds its target.
pub(super) fn zip(
    file: &File,
    job: Job<'_>,
    mut visit: impl FnMut(Member<'_>) -> Result<()>,
) -> Result<()> {
    let mut archive = ZipArchive::new(BufReader::new(file)).map_err(damaged)?;
    for at in 0..archive.len() {
        job.proceed()?;
        let entry = archive.by_index(at).map_err(damaged)?;
        if entry.is_dir() {
            continue;
        }
        visit(Member {
            path: Manifest::path_of(entry.name_raw())?,
            executable: entry.unix_mode().is_some_and(|mode| mode & 0o111 != 0),
            size: entry.size(),
            content: &mut job.reading(entry),
        })?;
    }
    Ok(())
}

fn damaged(cause: impl Into<io::Error>) -> Error {
    Error::io("cannot unpack the archive", cause)
        .hint("its hash is the locked one, so it was published like this; use another version")
}
