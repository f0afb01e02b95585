//! File names as patches spell them.

use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use regex::bytes::Regex;

use crate::cell::store::Manifest;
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

/// The name after `diff --git`, still with its prefix, if both sides have the same one.
pub(super) fn common(text: &[u8]) -> Option<Vec<u8>> {
    if let Some((name, _)) = unquote(text) {
        return Some(name);
    }
    // A name may hold spaces, so the space between the two is found from their equal lengths.
    let both = after_prefix(text)?;
    let mut spaces = memchr::memchr_iter(b' ', both).take(crate::cell::store::MAX_PATH_BYTES);
    let end = spaces.find(|&at| after_prefix(&both[at + 1..]) == Some(&both[..at]))?;
    Some(text[..text.len() - both.len() + end].to_vec())
}

fn after_prefix(name: &[u8]) -> Option<&[u8]> {
    Some(&name[memchr::memchr(b'/', name)? + 1..])
}

/// The path in the cell: the name without its first directory.
pub(super) fn strip(name: &[u8]) -> Result<PathBuf> {
    let rest = after_prefix(name).ok_or_else(|| {
        Error::failure(format!(
            "`{}` has no directory to strip",
            String::from_utf8_lossy(name)
        ))
        .hint("patches apply with -p1, so write names as a/FILE and b/FILE, as `git diff` does")
    })?;
    Manifest::path_of(&rest[rest.iter().take_while(|&&byte| byte == b'/').count()..])
}
