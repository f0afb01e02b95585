//! The two parts of the POSIX format that the `tar` crate gets wrong without a word: values with
//! a newline in them, and the sparse files that bsdtar writes by default.

use std::collections::VecDeque;
use std::io::{self, Read};
use std::ops::Range;

use tar::{EntryType, Header};

use super::tar::BLOCK;

const MAX_PIECES: u64 = 1 << 20;

/// The extended header of one entry.
pub(super) struct Records<'a>(Vec<(&'a [u8], &'a [u8])>);

impl<'a> Records<'a> {
    /// Finds them in what came between two entries' contents: padding, then whole blocks.
    pub(super) fn among(headers: &'a [u8]) -> Self {
        let mut text = Self::text(&headers[headers.len() % BLOCK..]).unwrap_or_default();
        Self(std::iter::from_fn(|| Self::take(&mut text)).collect())
    }

    fn text(mut blocks: &[u8]) -> Option<&[u8]> {
        // The last block is the entry's own header.
        while blocks.len() > BLOCK {
            let header = Header::from_byte_slice(blocks.split_off(..BLOCK)?);
            let size = usize::try_from(header.entry_size().ok()?).ok()?;
            match header.entry_type() {
                EntryType::XHeader => return blocks.get(..size),
                _ => blocks.split_off(..size.checked_next_multiple_of(BLOCK)?)?,
            };
        }
        None
    }

    /// Takes `LENGTH KEY=VALUE` and a newline.
    fn take(text: &mut &'a [u8]) -> Option<(&'a [u8], &'a [u8])> {
        let space = memchr::memchr(b' ', text)?;
        let record = text.split_off(..usize::try_from(number(&text[..space])?).ok()?)?;
        let pair = record.get(space + 1..)?.strip_suffix(b"\n")?;
        let equals = memchr::memchr(b'=', pair)?;
        Some((&pair[..equals], &pair[equals + 1..]))
    }

    pub(super) fn get(&self, key: &str) -> Option<&'a [u8]> {
        Some(self.0.iter().rfind(|record| record.0 == key.as_bytes())?.1)
    }
}

fn number(digits: &[u8]) -> Option<u64> {
    str::from_utf8(digits).ok()?.parse().ok()
}

/// A file of which the archive has only the pieces that are not zeros.
pub(super) struct Sparse<R> {
    pub(super) size: u64,
    pieces: VecDeque<Range<u64>>,
    position: u64,
    data: R,
}

impl<R: Read> Sparse<R> {
    /// `None` if the entry is not sparse.
    pub(super) fn open(records: &Records<'_>, mut data: R) -> io::Result<Option<Self>> {
        let bad = || io::Error::other("the map of a sparse file makes no sense");
        let Some(size) = records
            .get("GNU.sparse.realsize")
            .or(records.get("GNU.sparse.size"))
        else {
            return Ok(None);
        };
        // Offsets and lengths, in turn. Each version of the format keeps them somewhere else.
        let numbers: Option<Vec<u64>> = if records.get("GNU.sparse.major") == Some(b"1") {
            read_map(&mut data)?
        } else if let Some(map) = records.get("GNU.sparse.map") {
            map.split(|&byte| byte == b',').map(number).collect()
        } else {
            let keys = [&b"GNU.sparse.offset"[..], b"GNU.sparse.numbytes"];
            records
                .0
                .iter()
                .filter(|record| keys.contains(&record.0))
                .map(|record| number(record.1))
                .collect()
        };
        let (size, numbers) = number(size).zip(numbers).ok_or_else(bad)?;
        let mut pieces = VecDeque::new();
        let mut end = 0;
        for &[start, length] in numbers.as_chunks().0 {
            end = start
                .checked_add(length)
                .filter(|&next| start >= end && next <= size)
                .ok_or_else(bad)?;
            pieces.push_back(start..end);
        }
        Ok(Some(Self {
            size,
            pieces,
            position: 0,
            data,
        }))
    }
}

/// Reads a count and twice as many numbers, one a line, padded to a whole block.
fn read_map(data: &mut impl Read) -> io::Result<Option<Vec<u64>>> {
    let (mut numbers, mut digits) = (Vec::new(), Vec::new());
    loop {
        let mut block = [0; BLOCK];
        data.read_exact(&mut block)?;
        for byte in block {
            if byte != b'\n' && digits.len() <= 20 {
                digits.push(byte);
                continue;
            }
            let Some(value) = number(&std::mem::take(&mut digits)) else {
                return Ok(None);
            };
            numbers.push(value);
            if numbers[0] > MAX_PIECES {
                return Ok(None);
            }
            if numbers.len() as u64 > 2 * numbers[0] {
                return Ok(Some(numbers.split_off(1)));
            }
        }
    }
}

impl<R: Read> Read for Sparse<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self
            .pieces
            .front()
            .is_some_and(|piece| piece.end <= self.position)
        {
            self.pieces.pop_front();
        }
        let piece = self.pieces.front().cloned().unwrap_or(self.size..self.size);
        let length = match piece.start.checked_sub(self.position) {
            Some(hole @ 1..) => io::repeat(0).take(hole).read(buffer)?,
            _ => (&mut self.data)
                .take(piece.end - self.position)
                .read(buffer)?,
        };
        self.position += length as u64;
        Ok(length)
    }
}
