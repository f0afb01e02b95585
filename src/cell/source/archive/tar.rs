//! Reads a tar file as a stream, as GNU tar and bsdtar do.
//!
//! The `tar` crate decodes the header blocks, but not the stream. It would skip data after a
//! directory or link whose header states a size, and so lose the next files, and it misreads
//! extended headers with newlines or sparse files in them.

use std::io::{self, ErrorKind, Read, Take};

use tar::Header;

use super::compression;
use super::error::{damaged, unreadable};
use super::pax::{self, BLOCK, Records};
use super::sparse::{self, Content, Pieces};
use crate::error::{Error, Result};

/// For all the headers of one entry, which are held in memory.
const MAX_HEADER_BYTES: u64 = 4 << 20;
/// How much is read after the last entry. Real archives are padded to 10 KiB or so.
const MAX_PADDING_BYTES: u64 = 64 << 20;
const CHECKSUM_FIELD: std::ops::Range<usize> = 148..156;

/// Whether `bytes` start with a tar header, or with the end of an empty archive.
pub(super) fn starts(bytes: &[u8]) -> bool {
    let block = bytes.get(..BLOCK);
    block.is_some_and(|block| is_zeros(block) || has_checksum(Header::from_byte_slice(block)))
}

fn is_zeros(block: &[u8]) -> bool {
    block.iter().all(|&byte| byte == 0)
}

fn has_checksum(header: &Header) -> bool {
    let mut block = *header.as_bytes();
    block[CHECKSUM_FIELD].fill(b' ');
    let unsigned = || block.iter().map(|&byte| i32::from(byte)).sum::<i32>();
    // Some old archivers summed signed bytes.
    let signed = || block.iter().map(|&byte| i32::from(byte as i8)).sum::<i32>();
    let stated = header.cksum().map(|sum| sum as i32);
    stated.is_ok_and(|stated| stated == unsigned() || stated == signed())
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum EntryKind {
    File,
    Directory,
    Symlink,
    HardLink,
    /// Something that a cell cannot hold, in words.
    Special(&'static str),
    /// A global header or a volume's label.
    Metadata,
}

pub(super) struct Entry {
    pub(super) kind: EntryKind,
    pub(super) name: Vec<u8>,
    /// Where a link leads.
    pub(super) target: Vec<u8>,
    pub(super) mode: u32,
    /// The size of a file, with its holes.
    pub(super) size: u64,
    pub(super) pieces: Pieces,
}

/// What the headers before an entry's own say about it.
#[derive(Default)]
struct Extensions {
    records: Records,
    long_name: Option<Vec<u8>>,
    long_target: Option<Vec<u8>>,
    bytes: u64,
}

pub(super) struct TarReader<R> {
    /// Its limit is what is left of the current entry's data.
    input: Take<R>,
    /// What follows that data, up to the next block.
    padding: u64,
    /// Whether the input itself fails if it is cut short, as a decompressor does.
    detects_truncation: bool,
}

impl<R: Read> TarReader<R> {
    pub(super) fn new(input: R, detects_truncation: bool) -> Self {
        Self {
            input: input.take(0),
            padding: 0,
            detects_truncation,
        }
    }

    /// Goes to the next entry, past whatever was not read of the last.
    pub(super) fn next_entry(&mut self) -> Result<Option<Entry>> {
        let mut extensions = Extensions::default();
        while let Some(header) = self.next_header().map_err(unreadable)? {
            match header.entry_type().as_byte() {
                b'x' | b'X' => extensions.records = self.records(&header, &mut extensions.bytes)?,
                b'L' => extensions.long_name = Some(self.name(&header, &mut extensions.bytes)?),
                b'K' => extensions.long_target = Some(self.name(&header, &mut extensions.bytes)?),
                _ => return self.entry(&header, extensions).map(Some),
            }
        }
        if extensions.bytes > 0 {
            return Err(unreadable(ErrorKind::UnexpectedEof));
        }
        Ok(None)
    }

    /// The content of the file that [`Self::next_entry`] gave last.
    pub(super) fn content(&mut self, size: u64, pieces: Pieces) -> impl Read {
        Content::new(size, pieces, &mut self.input)
    }

    /// Reads on to the end, where a compressor keeps its checksum.
    pub(super) fn finish(mut self) -> Result<()> {
        self.input.set_limit(MAX_PADDING_BYTES);
        match io::copy(&mut self.input, &mut io::sink()) {
            Err(cause) if !compression::is_trailing_data(&cause) => Err(unreadable(cause)),
            _ => Ok(()),
        }
    }

    fn next_header(&mut self) -> io::Result<Option<Header>> {
        let unread = self.input.limit().saturating_add(self.padding);
        self.input.set_limit(unread);
        if io::copy(&mut self.input, &mut io::sink())? < unread {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        self.padding = 0;
        let mut header = Header::new_old();
        let (first, rest) = header.as_mut_bytes().split_at_mut(1);
        // Some archivers write no blocks of zeros at the end.
        if self.input.get_mut().read(first)? == 0 && self.detects_truncation {
            return Ok(None);
        }
        self.input.get_mut().read_exact(rest)?;
        if is_zeros(header.as_bytes()) {
            return Ok(None);
        }
        if !has_checksum(&header) {
            return Err(io::Error::other("a header has the wrong checksum"));
        }
        Ok(Some(header))
    }

    fn expect_data(&mut self, size: u64) {
        self.input.set_limit(size);
        self.padding = size.wrapping_neg() % BLOCK as u64;
    }

    /// Reads the data of a header that describes the next entry. `total` adds up such headers.
    fn extension(&mut self, header: &Header, total: &mut u64) -> Result<Vec<u8>> {
        let size = stated_size(header)?;
        *total = total.saturating_add(size).saturating_add(BLOCK as u64);
        if *total > MAX_HEADER_BYTES {
            let limit = MAX_HEADER_BYTES >> 20;
            let cause = format!("an entry's headers are past the limit of {limit} MiB");
            return Err(Error::failure(cause).hint("repack it without extended attributes"));
        }
        self.expect_data(size);
        let mut data = vec![0; size as usize];
        self.input.read_exact(&mut data).map_err(unreadable)?;
        Ok(data)
    }

    fn records(&mut self, header: &Header, total: &mut u64) -> Result<Records> {
        let records = Records::parse(&self.extension(header, total)?);
        records.ok_or_else(|| damaged("an extended header makes no sense"))
    }

    fn name(&mut self, header: &Header, total: &mut u64) -> Result<Vec<u8>> {
        let mut name = self.extension(header, total)?;
        name.truncate(memchr::memchr(0, &name).unwrap_or(name.len()));
        Ok(name)
    }

    fn entry(&mut self, header: &Header, extensions: Extensions) -> Result<Entry> {
        let records = &extensions.records;
        let name = records.get("GNU.sparse.name").or(records.get("path"));
        let name = name.map(Vec::from).or(extensions.long_name);
        let target = records.get("linkpath").map(Vec::from);
        let target = target.or(extensions.long_target);
        let mut entry = Entry {
            kind: EntryKind::Metadata,
            name: name.unwrap_or_else(|| header.path_bytes().into_owned()),
            target: target.unwrap_or_else(|| header.link_name_bytes().unwrap_or_default().into()),
            mode: 0,
            size: 0,
            pieces: Pieces::new(),
        };
        let stored = match records.get("size") {
            Some(digits) => pax::number(digits).ok_or_else(|| damaged("a size is not a number"))?,
            None => stated_size(header)?,
        };
        // Directories and links have no data, whatever size they state.
        entry.kind = match header.entry_type().as_byte() {
            b'1' => EntryKind::HardLink,
            b'2' => EntryKind::Symlink,
            b'3' | b'4' => EntryKind::Special("a device file"),
            b'5' => EntryKind::Directory,
            b'6' => EntryKind::Special("a FIFO"),
            // Old archives mark a directory by its name alone.
            b'0' | b'7' if entry.name.ends_with(b"/") => EntryKind::Directory,
            b'0' | b'7' | b'S' => {
                entry.mode = header.mode().map_err(unreadable)?;
                (entry.size, entry.pieces) = self.file_layout(header, records, stored)?;
                EntryKind::File
            }
            // In an incremental archive, a directory's data lists the names in it.
            b'D' => {
                self.expect_data(stored);
                EntryKind::Directory
            }
            b'V' => {
                self.expect_data(stored);
                EntryKind::Metadata
            }
            b'g' => self.global_header(header)?,
            _ => EntryKind::Special("an entry of an unknown type"),
        };
        Ok(entry)
    }

    /// The size of a file, and the pieces of it that the `stored` bytes of data hold.
    fn file_layout(
        &mut self,
        header: &Header,
        records: &Records,
        stored: u64,
    ) -> Result<(u64, Pieces)> {
        self.expect_data(stored);
        let sparse = if header.entry_type().is_gnu_sparse() {
            let header = header.as_gnu();
            let header = header.ok_or_else(|| damaged("a sparse file has no map"))?;
            sparse::from_gnu(header, self.input.get_mut()).map(Some)
        } else {
            sparse::from_pax(records, &mut self.input)
        };
        let whole = || (stored, std::iter::once(0..stored).collect());
        Ok(sparse.map_err(unreadable)?.unwrap_or_else(whole))
    }

    /// Archivers disagree on whether a global header's name or size holds for the entries after it.
    fn global_header(&mut self, header: &Header) -> Result<EntryKind> {
        let records = self.records(header, &mut 0)?;
        if records.values_of(&["path", "linkpath", "size"]).count() > 0 {
            return Ok(EntryKind::Special("a global header with a name or a size"));
        }
        Ok(EntryKind::Metadata)
    }
}

fn stated_size(header: &Header) -> Result<u64> {
    // A volume's label leaves the field blank.
    if header
        .as_old()
        .size
        .iter()
        .all(|byte| b" \0".contains(byte))
    {
        return Ok(0);
    }
    header.entry_size().map_err(unreadable)
}
