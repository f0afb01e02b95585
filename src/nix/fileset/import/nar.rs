//! Streams a listing as a NAR, in memory that does not depend on the files' sizes.

use std::io::{self, BufWriter, Write};
use std::os::unix::ffi::OsStrExt;

use nix_archive::nar::{self, Encoder};
use sha2::{Digest as _, Sha256};

use super::listing::{self, Entry, Listing};
use super::read::{self, ReadError, Reader, Status};
use crate::error::Error;
use crate::nix::fileset::FileType;

/// Files up to this size are read ahead by other threads.
const SMALL_FILE: u64 = 16 << 10;
const BUFFER: usize = 128 << 10;
/// The components of an entry's path. Current versions of Nix refuse more.
const MAX_DEPTH: usize = 63;

/// The SHA-256 of an archive.
pub(super) type Digest = [u8; 32];

/// Writes the archive to `sink`, and shows `observe` each entry's status as it was read.
pub(super) fn write(
    listing: &Listing,
    sink: &mut dyn Write,
    mut observe: impl FnMut(&Status),
) -> Result<Digest, ReadError> {
    let hashing = HashingWriter(Sha256::new(), sink);
    let mut archive = Archive {
        encoder: Encoder::new(BufWriter::with_capacity(BUFFER, hashing))?,
        listing,
        directory: &[],
        reader: Reader::new(listing),
    };
    archive.encoder.start_directory(None)?;
    read::in_order(listing, prefetch, |entry, prefetched| {
        observe(&archive.add(entry, prefetched)?);
        Ok(())
    })?;
    archive.move_to(&[])?;
    archive.encoder.end_directory()?;
    let hashing = archive.encoder.finish()?.into_inner();
    let HashingWriter(hasher, _) = hashing.map_err(|error| nar::Error::from(error.into_error()))?;
    Ok(hasher.finalize().into())
}

/// An entry's status, with a link's target or a file's content. `None` for a large file.
type Prefetched = Option<(Status, Vec<u8>)>;

fn prefetch<'a>(reader: &mut Reader<'a>, entry: &'a Entry) -> Result<Prefetched, ReadError> {
    Ok(Some(match entry.1 {
        FileType::Regular => {
            let (file, status) = reader.open(entry)?;
            if status.fingerprint.size > SMALL_FILE {
                return Ok(None);
            }
            let mut content = vec![0; status.fingerprint.size as usize];
            reader.fill(entry, &file, &mut content)?;
            reader.close(entry, file, status)?;
            (status, content)
        }
        FileType::Symlink => (reader.status(entry)?, reader.target(entry)?),
        _ => (reader.status(entry)?, Vec::new()),
    }))
}

struct Archive<'a, W: Write> {
    encoder: Encoder<W>,
    listing: &'a Listing,
    /// The innermost directory that is open.
    directory: &'a [u8],
    reader: Reader<'a>,
}

impl<'a, W: Write> Archive<'a, W> {
    fn add(&mut self, entry: &'a Entry, prefetched: Prefetched) -> Result<Status, ReadError> {
        let (path, kind) = entry;
        if components(path.as_os_str().as_bytes()).count() > MAX_DEPTH {
            let path = self.listing.root().join(path);
            let error = Error::failure(format!(
                "{} is more than {MAX_DEPTH} levels below the root, which Nix does not allow",
                path.display()
            ));
            return Err(error
                .hint("take it out of the set with `difference`")
                .into());
        }
        let (parent, name) = listing::split(path);
        self.move_to(parent)?;
        let Some((status, bytes)) = prefetched else {
            return self.add_large(entry, name);
        };
        match kind {
            FileType::Regular => self
                .encoder
                .regular(Some(name), is_executable(status), &bytes)?,
            FileType::Symlink => self.encoder.symlink(Some(name), &bytes)?,
            _ => self.move_to(path.as_os_str().as_bytes())?,
        }
        Ok(status)
    }

    fn add_large(&mut self, entry: &'a Entry, name: &[u8]) -> Result<Status, ReadError> {
        let (file, status) = self.reader.open(entry)?;
        let mut left = status.fingerprint.size;
        let mut content = self
            .encoder
            .start_regular(Some(name), is_executable(status), left)?;
        let mut buffer = vec![0; left.min(BUFFER as u64) as usize];
        while left > 0 {
            let piece = &mut buffer[..left.min(BUFFER as u64) as usize];
            self.reader.fill(entry, &file, piece)?;
            content.write_all(piece).map_err(nar::Error::from)?;
            left -= piece.len() as u64;
        }
        self.reader.close(entry, file, status)?;
        content.finish()?;
        Ok(status)
    }

    /// Closes and opens directories of the archive until `directory` is the innermost.
    fn move_to(&mut self, directory: &'a [u8]) -> Result<(), nar::Error> {
        if directory == self.directory {
            return Ok(());
        }
        let pairs = components(self.directory).zip(components(directory));
        let shared = pairs.take_while(|(a, b)| a == b).count();
        for _ in components(self.directory).skip(shared) {
            self.encoder.end_directory()?;
        }
        for name in components(directory).skip(shared) {
            self.encoder.start_directory(Some(name))?;
        }
        self.directory = directory;
        Ok(())
    }
}

fn components(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/').filter(|p| !p.is_empty())
}

/// Nix looks at the owner's bit alone.
fn is_executable(status: Status) -> bool {
    status.mode & 0o100 != 0
}

impl From<nar::Error> for ReadError {
    fn from(cause: nar::Error) -> Self {
        Error::failure(format!("cannot write the archive: {cause}")).into()
    }
}

/// Hashes what it passes on.
struct HashingWriter<'a>(Sha256, &'a mut dyn Write);

impl Write for HashingWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.update(bytes);
        self.1.write_all(bytes).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.1.flush()
    }
}
