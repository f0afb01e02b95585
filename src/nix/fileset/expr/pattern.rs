//! The regular expressions of `builtins.match`: POSIX extended ones, on bytes, matched in full.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::Arc;

use regex::bytes::{Regex, RegexBuilder};

use super::error::{EvalError, EvalResult};
use super::heap::Heap;
use super::value::{Text, shown};

const MAX_COMPILED_BYTES: usize = 256 << 10;
const MAX_CACHED: usize = 64;
const SPECIAL: &[u8] = br".[\()*+?{|^$";
const CLASSES: &str = "alnum alpha blank cntrl digit graph lower print punct space upper xdigit";

/// Keeps patterns compiled from one file to the next.
#[derive(Default)]
pub(super) struct RegexCache(RefCell<HashMap<Text, Arc<Regex>>>);

impl RegexCache {
    pub(super) fn compile(&self, pattern: &Text, heap: &Heap) -> EvalResult<Arc<Regex>> {
        let mut cache = self.0.borrow_mut();
        if let Some(regex) = cache.get(pattern) {
            return Ok(regex.clone());
        }
        heap.charge_scan(MAX_COMPILED_BYTES);
        let fits = Some(pattern).filter(|pattern| pattern.len() < MAX_COMPILED_BYTES / 16);
        let regex = fits
            .and_then(|pattern| translate(pattern))
            .and_then(|translated| {
                let mut builder = RegexBuilder::new(&format!("^(?:{translated})$"));
                builder.unicode(false).dot_matches_new_line(true);
                builder
                    .size_limit(MAX_COMPILED_BYTES)
                    .dfa_size_limit(MAX_COMPILED_BYTES);
                builder.build().ok().map(Arc::new)
            });
        let regex = regex.ok_or_else(|| {
            EvalError::new(
                format!(
                    "the regular expression '{}' is invalid, or not supported",
                    shown(pattern)
                ),
                r"`match` takes POSIX extended syntax: write [0-9] for \d, and .* for a glob's *",
            )
        })?;
        if cache.len() < MAX_CACHED {
            cache.insert(pattern.clone(), regex.clone());
        }
        Ok(regex)
    }
}

/// The same pattern in the syntax of the `regex` crate.
fn translate(mut rest: &[u8]) -> Option<String> {
    let mut out = String::new();
    let mut open_groups = 0_usize;
    // Only an atom can be repeated. That rules out `(?` and `*?`, which the crate reads otherwise.
    let mut after_atom = false;
    while let Some(&byte) = rest.split_off_first() {
        match byte {
            b'*' | b'+' | b'?' | b'{' if !after_atom => return None,
            b'{' => {
                let end = rest.iter().position(|&byte| byte == b'}')?;
                let counts = str::from_utf8(rest.split_off(..=end)?).ok()?;
                let plain = counts.bytes().all(|byte| b"0123456789,}".contains(&byte));
                if !plain {
                    return None;
                }
                out.push('{');
                out.push_str(counts);
            }
            b'\\' => out += &literal(*rest.split_off_first().filter(|c| SPECIAL.contains(c))?),
            b'[' => out += &bracket(&mut rest)?,
            b'(' | b')' => {
                open_groups = open_groups.checked_add_signed(if byte == b'(' { 1 } else { -1 })?;
                out.push(byte.into());
            }
            _ if SPECIAL.contains(&byte) => out.push(byte.into()),
            _ => out += &literal(byte),
        }
        after_atom = !b"*+?{(|^$".contains(&byte);
    }
    Some(out)
}

/// What follows `[`. A backslash means itself there, and so does a `]` that comes first.
fn bracket(rest: &mut &[u8]) -> Option<String> {
    let mut out = String::from("[");
    if let [b'^', after @ ..] = *rest {
        out.push('^');
        *rest = after;
    }
    let start = out.len();
    loop {
        *rest = match *rest {
            [b']', after @ ..] if out.len() > start => {
                *rest = after;
                return Some(out + "]");
            }
            [b'[', b':', after @ ..] => {
                let mut classes = CLASSES.split(' ');
                let class = classes.find(|class| after.starts_with(class.as_bytes()))?;
                out += &format!("[:{class}:]");
                after[class.len()..].strip_prefix(b":]")?
            }
            [b'[', b'.' | b'=', ..] | [_, b'-', b'[', b'.' | b'=' | b':', ..] | [] => return None,
            [low, b'-', high, after @ ..] if *high != b']' => {
                // Nix compares the ends of a range as signed bytes.
                if low.is_ascii() != high.is_ascii() {
                    return None;
                }
                out += &format!("{}-{}", literal(*low), literal(*high));
                after
            }
            [b'-', next, ..] if out.len() > start && *next != b']' => return None,
            [byte, after @ ..] => {
                out += &literal(*byte);
                after
            }
        };
    }
}

fn literal(byte: u8) -> String {
    format!(r"\x{byte:02x}")
}
