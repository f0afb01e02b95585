//! Reads a zip file, as `unzip` does. Its table of contents is held to the limits first.

use std::ffi::OsString;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::ffi::OsStringExt;

use zip::result::ZipError;
use zip::{System, ZipArchive};

use super::error::{damaged, unreadable};
use super::unpacker::Unpacker;
use crate::cell::store::{
    MAX_BYTES, MAX_ENTRIES, MAX_PATH_BYTES, Node, too_many_bytes, too_many_entries,
};
use crate::error::{Error, Result};

/// The record that ends a zip file of more than 65,535 entries starts so, and has their number.
const END_SIGNATURE: &[u8] = b"PK\x06\x06";
const END_COUNT_OFFSET: usize = 32;
/// Covers that record, the two after it, and the longest comment.
const TAIL_BYTES: u64 = 66_000;

pub(super) fn unpack(mut input: impl Read + Seek, unpacker: &mut Unpacker<'_>) -> Result<()> {
    // The `zip` crate would load the whole table of contents before it tells its length.
    if stated_entries(&mut input).map_err(unreadable)? > Some(MAX_ENTRIES as u64) {
        return Err(too_many_entries());
    }
    let mut archive = ZipArchive::new(input).map_err(explain)?;
    if archive.len() > MAX_ENTRIES {
        return Err(too_many_entries());
    }
    if archive
        .decompressed_size()
        .is_some_and(|size| size > MAX_BYTES.into())
    {
        return Err(too_many_bytes());
    }
    for index in 0..archive.len() {
        let mut entry = archive.by_index(index).map_err(explain)?;
        let mut name = entry.name_raw().to_vec();
        if entry.system() != System::Unix {
            if str::from_utf8(&name).is_err() {
                name = entry.name().map_err(explain)?.as_bytes().to_vec();
            }
            for byte in name.iter_mut().filter(|byte| **byte == b'\\') {
                *byte = b'/';
            }
        }
        let mode = entry.unix_mode().unwrap_or(0);
        match mode & libc::S_IFMT {
            _ if name.ends_with(b"/") => unpacker.add(&name, Node::Directory)?,
            libc::S_IFDIR => unpacker.add(&name, Node::Directory)?,
            libc::S_IFLNK => {
                let mut target = Vec::new();
                entry
                    .take(MAX_PATH_BYTES as u64 + 1)
                    .read_to_end(&mut target)
                    .map_err(unreadable)?;
                unpacker.add(&name, Node::Link(OsString::from_vec(target).into()))?;
            }
            libc::S_IFCHR | libc::S_IFBLK => Unpacker::refuse_special(&name, "a device file")?,
            // What was zipped from a pipe keeps the pipe's mode, and `unzip` makes a file of it.
            _ => {
                unpacker.add_file(&name, mode, entry.size(), &mut entry)?;
                // The checksum is compared only at the end.
                if entry.read(&mut [0]).map_err(unreadable)? != 0 {
                    return Err(damaged("a file is longer than it says"));
                }
            }
        }
    }
    Ok(())
}

fn stated_entries(input: &mut (impl Read + Seek)) -> io::Result<Option<u64>> {
    let length = input.seek(SeekFrom::End(0))?;
    input.seek(SeekFrom::Start(length.saturating_sub(TAIL_BYTES)))?;
    let mut tail = Vec::new();
    input.read_to_end(&mut tail)?;
    // The record is 56 bytes long, and its locator follows. That rules out a chance match.
    let record = memchr::memmem::rfind(&tail, END_SIGNATURE).map(|at| &tail[at..]);
    let record = record.filter(|record| record.get(56..60) == Some(b"PK\x06\x07"));
    let count = record.and_then(|record| record[END_COUNT_OFFSET..].first_chunk());
    Ok(count.map(|bytes| u64::from_le_bytes(*bytes)))
}

fn explain(error: ZipError) -> Error {
    match error {
        ZipError::UnsupportedArchive(_) | ZipError::CompressionMethodNotSupported(_) => {
            Error::failure(error.to_string())
                .hint("repack it with no password, using deflate, bzip2 or zstd")
        }
        ZipError::Io(cause) => unreadable(cause),
        _ => damaged(&error.to_string()),
    }
}
