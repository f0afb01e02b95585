//! Reads a tar file as a stream.

use std::cell::RefCell;
use std::ffi::OsString;
use std::io::{self, ErrorKind, Read};
use std::os::unix::ffi::OsStringExt;

use tar::{Archive, Entry, EntryType, Header};

use super::pax::{Records, Sparse};
use super::unpack::{Unpacker, damaged};
use crate::cell::store::Node;
use crate::error::Result;

pub(super) const BLOCK: usize = 512;
/// Of all the headers of one entry, which the `tar` crate holds in memory whatever their size.
const MAX_HEADER_BYTES: usize = 4 << 20;
/// How much may follow the last entry. Real archives are padded to 10 KiB or so.
const MAX_PADDING_BYTES: u64 = 64 << 20;

/// Whether `bytes` start with a tar header, or with the end of an empty archive.
pub(super) fn starts(bytes: &[u8]) -> bool {
    bytes.get(..BLOCK).is_some_and(|block| {
        let mut header = Header::from_byte_slice(block).clone();
        let stated = header.cksum().ok();
        header.set_cksum();
        stated == header.cksum().ok() || block.iter().all(|&byte| byte == 0)
    })
}

/// `checked` says that the input itself fails if it is cut short.
pub(super) fn unpack(input: impl Read, checked: bool, unpacker: &mut Unpacker<'_>) -> Result<()> {
    let tap = RefCell::new(Tap::default());
    let mut archive = Archive::new(Tapped(input, &tap));
    let mut entries = archive.entries().map_err(damaged)?;
    loop {
        tap.borrow_mut().headers = Some(Vec::new());
        let entry = entries.next().transpose().map_err(damaged)?;
        let headers = tap.borrow_mut().headers.take().unwrap_or_default();
        match entry {
            Some(entry) => add(entry, &Records::among(&headers), unpacker)?,
            None => break,
        }
    }
    if tap.borrow().ended && !checked {
        return Err(damaged(ErrorKind::UnexpectedEof));
    }
    // A compressor's checksum comes last.
    io::copy(
        &mut archive.into_inner().take(MAX_PADDING_BYTES),
        &mut io::sink(),
    )
    .map_err(damaged)?;
    Ok(())
}

fn add(
    mut entry: Entry<'_, impl Read>,
    records: &Records<'_>,
    unpacker: &mut Unpacker<'_>,
) -> Result<()> {
    let name = records.get("GNU.sparse.name").or(records.get("path"));
    let name = name.map_or_else(|| entry.path_bytes().into_owned(), Vec::from);
    let target = records.get("linkpath").map(Vec::from);
    let target = target
        .or_else(|| Some(entry.link_name_bytes()?.into_owned()))
        .unwrap_or_default();
    match entry.header().entry_type() {
        EntryType::Directory => unpacker.add(&name, Node::Directory),
        EntryType::Symlink => unpacker.add(&name, Node::Link(OsString::from_vec(target).into())),
        EntryType::Link => unpacker.add_hard_link(&name, &target),
        EntryType::Char | EntryType::Block => Unpacker::refuse_special(&name, "a device file"),
        EntryType::Fifo => Unpacker::refuse_special(&name, "a FIFO"),
        // Old archives mark a directory by its name alone.
        EntryType::Regular if name.ends_with(b"/") => unpacker.add(&name, Node::Directory),
        EntryType::Regular | EntryType::Continuous | EntryType::GNUSparse => {
            let (mode, size) = (entry.header().mode().map_err(damaged)?, entry.size());
            match Sparse::open(records, &mut entry).map_err(damaged)? {
                Some(sparse) => unpacker.add_file(&name, mode, sparse.size, sparse),
                None => unpacker.add_file(&name, mode, size, entry),
            }
        }
        other => match other.as_byte() {
            // A global header or a volume's label. They count as entries, so the limit ends a flood.
            b'g' | b'V' => unpacker.add(b".", Node::Directory),
            // A directory in an incremental archive.
            b'D' => unpacker.add(&name, Node::Directory),
            _ => Unpacker::refuse_special(&name, "an entry of an unknown type"),
        },
    }
}

#[derive(Default)]
struct Tap {
    /// What has been read on the way to the next entry.
    headers: Option<Vec<u8>>,
    ended: bool,
}

struct Tapped<'a, R>(R, &'a RefCell<Tap>);

impl<R: Read> Read for Tapped<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.0.read(buffer)?;
        let mut tap = self.1.borrow_mut();
        tap.ended |= length == 0 && !buffer.is_empty();
        if let Some(headers) = &mut tap.headers {
            headers.extend(&buffer[..length]);
            if headers.len() > MAX_HEADER_BYTES {
                let limit = MAX_HEADER_BYTES >> 20;
                return Err(io::Error::other(format!(
                    "an entry's headers are past the limit of {limit} MiB"
                )));
            }
        }
        Ok(length)
    }
}
