//! File names as patches spell them.

use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use regex::bytes::Regex;

use crate::cell::store::{MAX_PATH_BYTES, Manifest};
use crate::error::{Error, Result};

/// `prefix` and `path`, in C's quotes unless every byte is plain.
pub(super) fn quote(prefix: &str, path: &Path) -> String {
    let mut text = prefix.to_owned();
    let mut quoted = false;
    for &byte in path.as_os_str().as_bytes() {
        let plain = byte.is_ascii_graphic() && !b"\"\\".contains(&byte);
        quoted |= !plain;
        if plain || byte == b' ' {
            text.push(byte.into());
        } else {
            let _ = write!(text, "\\{byte:03o}");
        }
    }
    if quoted { format!("\"{text}\"") } else { text }
}

/// The quoted name at the start of `text`, and what follows it.
fn unquote(text: &[u8]) -> Option<(Vec<u8>, &[u8])> {
    let mut rest = text.strip_prefix(b"\"")?;
    let mut name = Vec::new();
    loop {
        let (byte, after) = match rest {
            [b'"', after @ ..] => return Some((name, after)),
            [
                b'\\',
                a @ b'0'..=b'3',
                b @ b'0'..=b'7',
                c @ b'0'..=b'7',
                after @ ..,
            ] => ((a - b'0') << 6 | (b - b'0') << 3 | (c - b'0'), after),
            [b'\\', letter, after @ ..] => {
                let at = b"abtnvfr\"\\".iter().position(|known| known == letter)?;
                (b"\x07\x08\t\n\x0b\x0c\r\"\\"[at], after)
            }
            [byte, after @ ..] => (*byte, after),
            [] => return None,
        };
        name.push(byte);
        rest = after;
    }
}

/// The name on a `---`, `+++`, `rename` or `copy` line, and the date after it if there is one.
pub(super) fn split(text: &[u8]) -> (Vec<u8>, &[u8]) {
    // Pasting turns the tab before a date into spaces.
    static DATE: LazyLock<Option<Regex>> =
        LazyLock::new(|| Regex::new(r"(?-u)\t| +\d{4}-\d\d-\d\d \d\d:\d\d:\d\d[-+. \d]*$").ok());
    unquote(text).unwrap_or_else(|| {
        let date = DATE.as_ref().and_then(|date| date.find(text));
        let (name, date) = text.split_at(date.map_or(text.len(), |date| date.start()));
        (name.to_vec(), date)
    })
}

/// The path in the cell that both names after `diff --git` stand for, if they are the same.
pub(super) fn common(text: &[u8], strip: usize) -> Result<Option<PathBuf>> {
    if let Some((name, _)) = unquote(text) {
        return in_cell(&name, strip).map(Some);
    }
    // A name may hold spaces, so the space between the two is the one that makes them equal.
    for space in memchr::memchr_iter(b' ', text).take(MAX_PATH_BYTES) {
        let (old, new) = (&text[..space], &text[space + 1..]);
        if old == new || without(old, 1).is_some_and(|old| Some(old) == without(new, 1)) {
            return in_cell(new, strip).map(Some);
        }
    }
    Ok(None)
}

/// `name` without its first `count` directories, if it has as many.
fn without(mut name: &[u8], count: usize) -> Option<&[u8]> {
    for _ in 0..count {
        name = &name[memchr::memchr(b'/', name)?..];
        while let [b'/', rest @ ..] = name {
            name = rest;
        }
    }
    Some(name)
}

/// The path in the cell: the name without its first `strip` directories.
pub(super) fn in_cell(name: &[u8], strip: usize) -> Result<PathBuf> {
    let Some(rest) = without(name, strip) else {
        let name = String::from_utf8_lossy(name);
        return Err(
            Error::failure(format!("`{name:.200}` has no directory to strip, with -p{strip}"))
                .hint("list the patch in `patches` as { file = \"…\", strip = 0 }, or make it with `git diff`"),
        );
    };
    Manifest::path_of(rest)
}
