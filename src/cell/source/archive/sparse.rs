//! Sparse files, of which a tar file holds only the pieces that are not zeros.
//!
//! A map lists each piece's offset and length. GNU tar has kept it in four different places.

use std::collections::VecDeque;
use std::io::{self, Read};
use std::ops::Range;

use tar::{GnuExtSparseHeader, GnuHeader};

use super::pax::{BLOCK, Records, number};

const MAX_PIECES: u64 = 1 << 20;

/// The parts of a file that the archive holds, in order.
pub(super) type Pieces = VecDeque<Range<u64>>;

/// The size and pieces of a file in the POSIX format, or `None` if it is not sparse.
pub(super) fn from_pax(
    records: &Records,
    data: &mut impl Read,
) -> io::Result<Option<(u64, Pieces)>> {
    let size = records.get("GNU.sparse.realsize");
    let Some(size) = size.or(records.get("GNU.sparse.size")) else {
        return Ok(None);
    };
    let numbers: Option<Vec<u64>> = if records.get("GNU.sparse.major") == Some(b"1") {
        read_map(data)?
    } else if let Some(map) = records.get("GNU.sparse.map") {
        map.split(|&byte| byte == b',').map(number).collect()
    } else {
        let values = records.values_of(&["GNU.sparse.offset", "GNU.sparse.numbytes"]);
        values.map(number).collect()
    };
    let (size, numbers) = number(size).zip(numbers).ok_or_else(bad_map)?;
    Ok(Some((size, pieces(&numbers, size)?)))
}

/// The size and pieces of a file in GNU's own format, whose map may go on in the next blocks.
pub(super) fn from_gnu(header: &GnuHeader, input: &mut impl Read) -> io::Result<(u64, Pieces)> {
    let mut numbers = Vec::new();
    let mut extension = GnuExtSparseHeader::new();
    let (mut listed, mut is_extended) = (&header.sparse[..], header.is_extended());
    loop {
        for piece in listed.iter().filter(|piece| !piece.is_empty()) {
            numbers.extend([piece.offset()?, piece.length()?]);
        }
        if !is_extended {
            let size = header.real_size()?;
            return Ok((size, pieces(&numbers, size)?));
        }
        input.read_exact(extension.as_mut_bytes())?;
        listed = extension.sparse();
        is_extended = extension.is_extended();
        if numbers.len() as u64 > 2 * MAX_PIECES || (is_extended && listed[0].is_empty()) {
            return Err(bad_map());
        }
    }
}

/// `numbers` are offsets and lengths, in turn.
fn pieces(numbers: &[u64], size: u64) -> io::Result<Pieces> {
    let mut pieces = Pieces::new();
    let mut end = 0;
    for &[start, length] in numbers.as_chunks().0 {
        end = start
            .checked_add(length)
            .filter(|&next| start >= end && next <= size)
            .ok_or_else(bad_map)?;
        pieces.push_back(start..end);
    }
    Ok(pieces)
}

fn bad_map() -> io::Error {
    io::Error::other("the map of a sparse file makes no sense")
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

/// Reads a whole file: its pieces from the archive, and zeros between them.
pub(super) struct Content<R> {
    size: u64,
    pieces: Pieces,
    position: u64,
    data: R,
}

impl<R> Content<R> {
    pub(super) fn new(size: u64, pieces: Pieces, data: R) -> Self {
        Self {
            size,
            pieces,
            position: 0,
            data,
        }
    }
}

impl<R: Read> Read for Content<R> {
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
