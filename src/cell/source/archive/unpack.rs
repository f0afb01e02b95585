//! Tells archives apart by their content, and unpacks them into a tree in memory.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, BufReader, Cursor, Read};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::FileExt;

use super::compression::Compression;
use super::error::unreadable;
use super::pax::BLOCK;
use super::tar::{self, EntryKind, TarReader};
use super::unpacker::Unpacker;
use super::zip;
use crate::cell::source::Job;
use crate::cell::store::{Manifest, Node, Totals, Transaction};
use crate::error::{Error, Result};

const BUFFER_BYTES: usize = 1 << 16;
/// A tar file has no table of contents. One that grows past either of these is read to its end
/// before any more of it is stored, so that one past a limit is refused without filling the disk.
const MEASURE_AT: Totals = Totals {
    entries: 200_000,
    bytes: 2 << 30,
};

pub(crate) fn unpack(file: &File, transaction: &mut Transaction, job: Job<'_>) -> Result<Manifest> {
    let mut unpacker = Unpacker::new(transaction, job);
    let start = first_block(&mut FromStart::new(file))?;
    // A plain tar file starts with a name, which may look like anything.
    if start.starts_with(b"PK") && !tar::starts(&start) {
        zip::unpack(BufReader::new(file), &mut unpacker)?;
    } else {
        unpack_tar(file, &mut unpacker, job)?;
    }
    Ok(unpacker.into_tree())
}

fn unpack_tar(file: &File, unpacker: &mut Unpacker<'_>, job: Job<'_>) -> Result<()> {
    let mut reader = open_tar(file, job)?;
    let mut totals = Totals::default();
    let mut is_measured = false;
    while let Some(entry) = reader.next_entry()? {
        totals.count(entry.size)?;
        if !is_measured && (totals.entries > MEASURE_AT.entries || totals.bytes > MEASURE_AT.bytes)
        {
            measure(open_tar(file, job)?)?;
            is_measured = true;
        }
        let name = &entry.name;
        match entry.kind {
            EntryKind::Directory => unpacker.add(name, Node::Directory)?,
            EntryKind::Symlink => {
                unpacker.add(name, Node::Link(OsString::from_vec(entry.target).into()))?;
            }
            EntryKind::HardLink => unpacker.add_hard_link(name, &entry.target)?,
            EntryKind::File => {
                let content = reader.content(entry.size, entry.pieces);
                unpacker.add_file(name, entry.mode, entry.size, content)?;
            }
            EntryKind::Special(what) => Unpacker::refuse_special(name, what)?,
            EntryKind::Metadata => {}
        }
    }
    reader.finish()
}

fn measure(mut reader: TarReader<impl Read>) -> Result<()> {
    let mut totals = Totals::default();
    while let Some(entry) = reader.next_entry()? {
        totals.count(entry.size)?;
    }
    Ok(())
}

fn open_tar<'a>(file: &'a File, job: Job<'a>) -> Result<TarReader<impl Read + 'a>> {
    let start = first_block(&mut FromStart::new(file))?;
    let compression = Compression::of(&start).filter(|_| !tar::starts(&start));
    let raw = BufReader::with_capacity(BUFFER_BYTES, job.reading(FromStart::new(file)));
    let mut input: Box<dyn Read> = match compression {
        Some(compression) => Box::new(compression.decoder(raw).map_err(unreadable)?),
        None => Box::new(raw),
    };
    let start = first_block(&mut input)?;
    if !tar::starts(&start) {
        return Err(unknown_format(&start));
    }
    let input = job.reading(Cursor::new(start).chain(input));
    let input = BufReader::with_capacity(BUFFER_BYTES, input);
    Ok(TarReader::new(input, compression.is_some()))
}

fn first_block(input: &mut impl Read) -> Result<Vec<u8>> {
    let mut block = Vec::new();
    let read = input.take(BLOCK as u64).read_to_end(&mut block);
    read.map_err(unreadable)?;
    Ok(block)
}

fn unknown_format(start: &[u8]) -> Error {
    let what = match start.trim_ascii_start() {
        [] => "it is empty",
        [b'<', ..] => "it looks like a web page",
        text if text.starts_with(b"version https://git-lfs") => "it is a Git LFS pointer",
        _ => "it is in another format, or damaged",
    };
    Error::failure(format!("this is not a tar or zip archive: {what}"))
        .hint("an archive is a zip file, or a tar file that is plain or compressed with gzip, xz, zstd or bzip2")
}

/// Reads a file from its start, with a position of its own so that two can read at once.
struct FromStart<'a> {
    file: &'a File,
    position: u64,
}

impl<'a> FromStart<'a> {
    fn new(file: &'a File) -> Self {
        Self { file, position: 0 }
    }
}

impl Read for FromStart<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.file.read_at(buffer, self.position)?;
        self.position += length as u64;
        Ok(length)
    }
}
