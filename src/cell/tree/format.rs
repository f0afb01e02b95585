//! The index file: a header, the records in breadth-first order, then their names.

use std::ffi::OsStr;
use std::fs::Metadata;
use std::io::{self, Read};
use std::ops::Range;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::sys::versioned::{Unusable, check_version};

const MAGIC: [u8; 8] = *b"tk-index";
const VERSION: u32 = 1;

/// In a record, stands for the stamp in the header.
pub(super) const OWN_STAMP: u64 = 0;
pub(super) const OWN_STAMP_OFFSET: u64 = std::mem::offset_of!(Header, own_stamp) as u64;

/// The first half of a BLAKE3 hash.
pub(crate) type Digest = [u8; 16];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Directory = 0,
    File = 1,
    Executable = 2,
    Symlink = 3,
}

impl Kind {
    /// `None` for a device, a socket or a FIFO.
    pub(crate) fn of(metadata: &Metadata) -> Option<Self> {
        match metadata.file_type() {
            kind if kind.is_dir() => Some(Self::Directory),
            kind if kind.is_symlink() => Some(Self::Symlink),
            kind if !kind.is_file() => None,
            _ if metadata.permissions().mode() & 0o100 == 0 => Some(Self::File),
            _ => Some(Self::Executable),
        }
    }
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Header {
    magic: [u8; 8],
    version: U32,
    records: U32,
    own_stamp: U64,
    /// Of everything after the header.
    checksum: Digest,
}

#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub(super) struct Span {
    start: U32,
    length: U32,
}

impl Span {
    pub(super) fn new(range: Range<usize>) -> Self {
        Self {
            start: (range.start as u32).into(),
            length: (range.len() as u32).into(),
        }
    }

    pub(super) fn range(self) -> Range<usize> {
        let start = self.start.get() as usize;
        start..start + self.length.get() as usize
    }
}

#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub(super) struct IndexRecord {
    pub(super) name: Span,
    pub(super) origin: Span,
    /// A directory's records, or the text of a link's target.
    pub(super) content: Span,
    pub(super) size: U64,
    pub(super) born: U64,
    pub(super) modified: U64,
    pub(super) digest: Digest,
    pub(super) kind: u8,
}

impl IndexRecord {
    pub(super) fn kind(&self) -> Kind {
        match self.kind {
            0 => Kind::Directory,
            1 => Kind::File,
            2 => Kind::Executable,
            _ => Kind::Symlink,
        }
    }

    pub(super) fn children(&self) -> Range<usize> {
        match self.kind() {
            Kind::Directory => self.content.range(),
            _ => 0..0,
        }
    }
}

pub(super) fn encode(records: &[IndexRecord], text: &[u8]) -> Vec<u8> {
    let mut hasher = blake3::Hasher::new();
    let header = Header {
        magic: MAGIC,
        version: VERSION.into(),
        records: (records.len() as u32).into(),
        own_stamp: 0.into(),
        checksum: finish(hasher.update(records.as_bytes()).update(text)),
    };
    [header.as_bytes(), records.as_bytes(), text].concat()
}

/// Checks a whole index, and gives its own stamp.
pub(super) fn validate(path: &Path, bytes: &[u8]) -> Result<u64, Unusable> {
    let (header, body) = Header::ref_from_prefix(bytes)
        .ok()
        .filter(|(header, _)| header.magic == MAGIC)
        .ok_or_else(|| Unusable::damaged(path, "it is not an index"))?;
    check_version(path, header.version.get(), VERSION)?;
    // The checksum leaves out the header, whose count must fit the records that it covers.
    let (records, _) = sections(bytes);
    let counted = 1 + records.iter().map(|r| r.children().len()).sum::<usize>();
    if finish(blake3::Hasher::new().update(body)) != header.checksum || counted != records.len() {
        return Err(Unusable::damaged(path, "its checksum is wrong"));
    }
    Ok(header.own_stamp.get())
}

/// The records and the text. Both are empty if `bytes` is too short to hold them.
pub(super) fn sections(bytes: &[u8]) -> (&[IndexRecord], &[u8]) {
    let split = || {
        let (header, body) = Header::ref_from_prefix(bytes).ok()?;
        <[IndexRecord]>::ref_from_prefix_with_elems(body, header.records.get() as usize).ok()
    };
    split().unwrap_or_default()
}

pub(super) fn finish(hasher: &blake3::Hasher) -> Digest {
    let mut digest = Digest::default();
    hasher.finalize_xof().fill(&mut digest);
    digest
}

/// The digest that a file with this content has in an index.
pub(crate) fn digest_file(content: impl Read) -> io::Result<Digest> {
    Ok(finish(blake3::Hasher::new().update_reader(content)?))
}

/// The digest of a link with this target, or of a file with this content.
pub(crate) fn digest_bytes(bytes: &[u8]) -> Digest {
    finish(blake3::Hasher::new().update(bytes))
}

/// The digest of a directory with these entries, which are sorted by name.
pub(crate) fn digest_directory<'a>(
    entries: impl Iterator<Item = (&'a OsStr, Kind, Digest)>,
) -> Digest {
    let mut bytes = Vec::new();
    for (name, kind, digest) in entries {
        bytes.extend(name.as_encoded_bytes());
        bytes.extend([0, kind as u8]);
        bytes.extend(digest);
    }
    digest_bytes(&bytes)
}
