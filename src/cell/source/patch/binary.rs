//! Git's binary patches: a new file or a delta, deflated, in base 85.

use std::io::{self, Read, Write};

use flate2::Compression;
use flate2::read::ZlibDecoder;
use flate2::write::ZlibEncoder;
use sha1::{Digest, Sha1};

use super::text::MAX_BYTES;

const DIGITS: &[u8; 85] =
    b"0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz!#$%&()*+-;<=>?@^_`{|}~";
/// The first letter of a line says how many bytes it holds.
const LENGTHS: &[u8; 52] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";

#[derive(Debug)]
pub(super) struct Binary {
    pub(super) is_delta: bool,
    /// Once inflated.
    pub(super) size: u64,
    pub(super) deflated: Vec<u8>,
}

/// The name that Git gives to a file with this content.
pub(super) fn blob_id(content: &[u8]) -> String {
    let hasher = Sha1::new_with_prefix(format!("blob {}\0", content.len()));
    format!("{:x}", hasher.chain_update(content).finalize())
}

pub(super) fn write_literal(content: &[u8], out: &mut Vec<u8>) -> io::Result<()> {
    writeln!(out, "literal {}", content.len())?;
    let mut encoder = ZlibEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(content)?;
    for line in encoder.finish()?.chunks(LENGTHS.len()) {
        out.push(LENGTHS[line.len() - 1]);
        for group in line.chunks(4) {
            let mut bytes = [0; 4];
            bytes[..group.len()].copy_from_slice(group);
            let value = u32::from_be_bytes(bytes);
            out.extend(
                (0..5)
                    .rev()
                    .map(|place| DIGITS[(value / 85_u32.pow(place) % 85) as usize]),
            );
        }
        out.push(b'\n');
    }
    writeln!(out)
}

impl Binary {
    pub(super) fn push_line(&mut self, line: &[u8]) -> Option<()> {
        let (letter, digits) = line.split_first()?;
        let end = self.deflated.len() + LENGTHS.iter().position(|known| known == letter)? + 1;
        for group in digits.as_chunks::<5>().0 {
            let value = group.iter().try_fold(0_u32, |value, digit| {
                let digit = DIGITS.iter().position(|known| known == digit)?;
                value.checked_mul(85)?.checked_add(digit as u32)
            })?;
            self.deflated.extend(value.to_be_bytes());
        }
        (self.deflated.len() >= end).then(|| self.deflated.truncate(end))
    }

    /// The new content, or `None` if the patch is damaged or is a delta from something else.
    pub(super) fn apply(&self, old: &[u8]) -> Option<Vec<u8>> {
        let mut data = Vec::new();
        let mut inflater = ZlibDecoder::new(&self.deflated[..]).take(self.size + 1);
        inflater.read_to_end(&mut data).ok()?;
        if data.len() as u64 != self.size {
            return None;
        }
        if self.is_delta {
            return apply_delta(&data, old);
        }
        Some(data)
    }
}

/// See gitformat-pack(5): two sizes, then instructions that copy from `old` or insert.
fn apply_delta(mut delta: &[u8], old: &[u8]) -> Option<Vec<u8>> {
    let (old_size, size) = (take_size(&mut delta)?, take_size(&mut delta)?);
    if old_size != old.len() as u64 || size > MAX_BYTES {
        return None;
    }
    let mut new = Vec::new();
    while let Some(&instruction) = delta.split_off_first() {
        let piece = if instruction & 0x80 == 0 {
            delta.split_off(..usize::from(instruction))?
        } else {
            let mut operands = 0_u64;
            for byte in (0..7).filter(|byte| instruction & (1 << byte) != 0) {
                operands |= u64::from(*delta.split_off_first()?) << (8 * byte);
            }
            let (offset, length) = (operands as u32 as usize, (operands >> 32) as usize);
            old.get(offset..)?
                .get(..if length == 0 { 0x10000 } else { length })?
        };
        if (new.len() + piece.len()) as u64 > size {
            return None;
        }
        new.extend(piece);
    }
    (new.len() as u64 == size).then_some(new)
}

fn take_size(delta: &mut &[u8]) -> Option<u64> {
    let mut size = 0;
    for shift in (0..63).step_by(7) {
        let byte = delta.split_off_first()?;
        size |= u64::from(byte & 0x7f) << shift;
        if byte & 0x80 == 0 {
            return Some(size);
        }
    }
    None
}
