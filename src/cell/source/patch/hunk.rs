//! Applies a text hunk: at any offset, but with all of its context.

use memchr::{memchr_iter, memmem};

use super::lines;
use crate::error::{Error, Result};

#[derive(Debug, Default)]
pub(super) struct Hunk {
    /// Such as `@@ -1,3 +1,4 @@`.
    pub(super) heading: String,
    /// How many lines of the old file come before it.
    pub(super) after: usize,
    pub(super) old: Vec<u8>,
    pub(super) new: Vec<u8>,
    pub(super) context_before: bool,
    pub(super) context_after: bool,
}

impl Hunk {
    fn locate(&self, text: &[u8], old: &[u8], new: &[u8], expected: usize) -> Option<usize> {
        let open_ended = |side: &[u8]| side.last().is_some_and(|&byte| byte != b'\n');
        if open_ended(old) || open_ended(new) {
            return Some(text.strip_suffix(old)?.len()).filter(|&at| starts_line(text, at));
        }
        let at = nearest(text, old, expected)?;
        // With context on one side only, it still matches after the source has added the lines itself.
        let is_there = match (self.context_before, self.context_after) {
            (true, false) => text[at..].starts_with(new),
            (false, true) => text[..at + old.len()].ends_with(new),
            _ => false,
        };
        (!is_there || new.len() <= old.len()).then_some(at)
    }
}

pub(super) fn apply(hunks: &[Hunk], content: &[u8]) -> Result<Vec<u8>> {
    let mut result = Vec::with_capacity(content.len());
    let mut rest = content;
    // Counted as the patch counts, so that one hunk's offset carries over to the next.
    let mut line = 0;
    for (index, hunk) in hunks.iter().enumerate() {
        let before = lines(rest).take(hunk.after.saturating_sub(line));
        let expected = before.map(<[u8]>::len).sum();
        let attempt = |old: &[u8], new: &[u8]| {
            let at = hunk.locate(rest, old, new, expected)?;
            Some(([&rest[..at], new].concat(), at + old.len()))
        };
        // Saving a patch, or checking it out, easily loses the CRs of a file that has them.
        let (text, end) = attempt(&hunk.old, &hunk.new)
            .or_else(|| attempt(&with_crs(&hunk.old), &with_crs(&hunk.new)))
            .ok_or_else(|| mismatch(index, hunk, content))?;
        result.extend(text);
        rest = &rest[end..];
        line = hunk.after.saturating_add(lines(&hunk.old).count());
    }
    result.extend(rest);
    Ok(result)
}

fn starts_line(text: &[u8], at: usize) -> bool {
    at == 0 || text[at - 1] == b'\n'
}

/// The start of the line nearest to `expected` at which `text` has `old`.
fn nearest(text: &[u8], old: &[u8], expected: usize) -> Option<usize> {
    if starts_line(text, expected) && text[expected..].starts_with(old) {
        return Some(expected);
    }
    let needle = [b"\n", old].concat();
    let later = memmem::find(&text[expected..], &needle).map(|at| expected + at + 1);
    let earlier = memmem::rfind(&text[..text.len().min(expected + old.len())], &needle)
        .map(|at| at + 1)
        .or(text.starts_with(old).then_some(0));
    let distance =
        |at: &usize| memchr_iter(b'\n', &text[expected.min(*at)..expected.max(*at)]).count();
    later.into_iter().chain(earlier).min_by_key(distance)
}

fn with_crs(text: &[u8]) -> Vec<u8> {
    text.split(|&byte| byte == b'\n')
        .collect::<Vec<_>>()
        .join(&b"\r\n"[..])
}

fn mismatch(index: usize, hunk: &Hunk, content: &[u8]) -> Error {
    let has = |text: &[u8]| memmem::find(content, text).is_some();
    let mut message = format!("hunk {} ({}) does not apply", index + 1, hunk.heading);
    if !hunk.new.is_empty() && has(&hunk.new) {
        return Error::failure(message + ", but its result is already there")
            .hint("if the source has taken this change, remove it from the patch");
    }
    let shown = lines(&hunk.old)
        .take(100)
        .find(|line| !has(line.strip_suffix(b"\n").unwrap_or(line)));
    if let Some(line) = shown {
        let line = String::from_utf8_lossy(&line[..line.len().min(200)]);
        message += &format!(": the file has no line {:?}", line.trim_end_matches('\n'));
    }
    Error::failure(message)
        .hint("make the patch again from this version of the source, in the file's own encoding")
}
