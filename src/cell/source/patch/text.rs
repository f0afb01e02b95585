//! The text of a patch, and of the files that it changes. Both are held in memory.

use crate::error::{Error, Result};
use crate::sys::text;

pub(super) const MAX_BYTES: u64 = 256 << 20;

/// Undoes what saving did to a patch. Unlike other text, its lines may hold any bytes, and may end
/// in CR because those of the patched file do: only its headers show whether an editor added them.
pub(super) fn normalize(mut bytes: Vec<u8>) -> Result<Vec<u8>> {
    let wide = matches!(
        bytes[..],
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [0, ..] | [_, 0, ..]
    );
    if wide {
        bytes = text::decode(&bytes)?.into_bytes();
    }
    while bytes.starts_with("\u{feff}".as_bytes()) {
        bytes.drain(..3);
    }
    if !bytes.contains(&b'\n') {
        for byte in bytes.iter_mut().filter(|byte| **byte == b'\r') {
            *byte = b'\n';
        }
    }
    if !bytes.ends_with(b"\n") {
        bytes.push(b'\n');
    }
    let is_header = |line: &&[u8]| line.starts_with(b"diff --git ") || line.starts_with(b"+++ ");
    if !lines(&bytes)
        .find(is_header)
        .is_some_and(|line| line.ends_with(b"\r\n"))
    {
        return Ok(bytes);
    }
    let mut plain = Vec::with_capacity(bytes.len());
    for line in lines(&bytes) {
        plain.extend(
            line.strip_suffix(b"\r\n")
                .unwrap_or(&line[..line.len() - 1]),
        );
        plain.push(b'\n');
    }
    Ok(plain)
}

/// Each with its newline, if it has one.
pub(super) fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split_inclusive(|&byte| byte == b'\n')
}

pub(super) fn check_size(bytes: u64) -> Result<()> {
    if bytes <= MAX_BYTES {
        return Ok(());
    }
    Err(Error::failure(format!(
        "it is larger than the limit of {} MiB",
        MAX_BYTES >> 20
    ))
    .hint("make a change of this size in the source itself"))
}
