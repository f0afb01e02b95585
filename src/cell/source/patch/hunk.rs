//! Applies text hunks where `git apply` and `patch --fuzz=0` would.
//!
//! A hunk may have moved, but all of its context must match. `diff` gives a hunk less context on
//! one side only at the start or the end of a file, so such a hunk belongs there.

use memchr::{memchr_iter, memmem};

use super::text::lines;
use crate::error::{Error, Result};

#[derive(Debug, Default)]
pub(super) struct Hunk {
    /// Such as `@@ -1,3 +1,4 @@`.
    pub(super) heading: String,
    /// How many lines of the old file come before it.
    pub(super) lines_before: usize,
    pub(super) old: Vec<u8>,
    pub(super) new: Vec<u8>,
    /// The unchanged lines before its first change, and after its last.
    pub(super) leading_context: usize,
    pub(super) trailing_context: usize,
}

/// The part of a file that earlier hunks have not passed.
#[derive(Clone, Copy)]
struct Remainder<'a> {
    text: &'a [u8],
    is_whole_file: bool,
    /// The offset at which the next hunk's line number says it is.
    expected: usize,
}

impl Hunk {
    /// The offset of `old` in the remainder. `old` and `new` are this hunk's, perhaps with CRs.
    fn locate(&self, rest: Remainder<'_>, old: &[u8], new: &[u8]) -> Option<usize> {
        let text = rest.text;
        let at_start = (rest.is_whole_file && text.starts_with(old)).then_some(0);
        let at_end = text.strip_suffix(old).map(<[u8]>::len);
        let at_end = at_end.filter(|&at| starts_line(text, at));
        let is_first_line = self.lines_before == 0;
        let must_start = is_first_line && self.leading_context < self.trailing_context;
        let lacks_newline = |side: &[u8]| side.last().is_some_and(|&byte| byte != b'\n');
        let must_end = lacks_newline(old)
            || lacks_newline(new)
            || (self.trailing_context == 0 && self.leading_context > 0);
        if must_end {
            return at_end.filter(|&at| !must_start || at_start == Some(at));
        }
        if must_start {
            return at_start;
        }
        if self.trailing_context < self.leading_context {
            // `patch` insists on the end. Git does not, but holds the first line to the start.
            if at_end.is_some() || is_first_line {
                return at_end.or(at_start);
            }
        }
        nearest(text, old, rest.expected)
    }
}

pub(super) fn apply(hunks: &[Hunk], content: &[u8]) -> Result<Vec<u8>> {
    let mut result = Vec::with_capacity(content.len());
    let mut text = content;
    // Counted as the patch counts, so that one hunk's offset carries over to the next.
    let mut line = 0;
    for (index, hunk) in hunks.iter().enumerate() {
        let skipped = lines(text).take(hunk.lines_before.saturating_sub(line));
        let rest = Remainder {
            text,
            is_whole_file: text.len() == content.len(),
            expected: skipped.map(<[u8]>::len).sum(),
        };
        let mut attempt = |old: &[u8], new: &[u8]| {
            let at = hunk.locate(rest, old, new)?;
            result.extend_from_slice(&text[..at]);
            result.extend_from_slice(new);
            Some(at + old.len())
        };
        // Saving a patch, or checking it out, easily loses the CRs of a file that has them.
        let end = attempt(&hunk.old, &hunk.new)
            .or_else(|| attempt(&with_crs(&hunk.old), &with_crs(&hunk.new)))
            .ok_or_else(|| mismatch(index, hunk, content))?;
        text = &text[end..];
        line = hunk.lines_before.saturating_add(lines(&hunk.old).count());
    }
    result.extend(text);
    Ok(result)
}

fn starts_line(text: &[u8], at: usize) -> bool {
    at == 0 || text[at - 1] == b'\n'
}

/// The start of the line nearest to `expected` at which `text` has `old`. The later wins a tie.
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
    let lines: Vec<_> = text.split(|&byte| byte == b'\n').collect();
    lines.join(&b"\r\n"[..])
}

/// Says why a hunk does not apply, as far as the file shows.
fn mismatch(index: usize, hunk: &Hunk, content: &[u8]) -> Error {
    let has = |text: &[u8]| memmem::find(content, text).is_some();
    let mut message = format!("hunk {} ({}) does not apply", index + 1, hunk.heading);
    let only_removes = memmem::find(&hunk.old, &hunk.new).is_some() && has(&hunk.old);
    if !hunk.new.is_empty() && has(&hunk.new) && !only_removes {
        return Error::failure(message + ", but its result is already there")
            .hint("if the source has taken this change, remove it from the patch");
    }
    let mut first_lines = lines(&hunk.old).take(100);
    if let Some(line) = first_lines.find(|line| !has(line.strip_suffix(b"\n").unwrap_or(line))) {
        let line = String::from_utf8_lossy(&line[..line.len().min(200)]);
        message += &format!(": the file has no line {:?}", line.trim_end_matches('\n'));
    } else if has(&hunk.old) && hunk.trailing_context < hunk.leading_context {
        message += ": it is for the end of the file, and the file now ends otherwise";
    } else if has(&hunk.old) && hunk.lines_before == 0 {
        message += ": it is for the start of the file, and the file now starts otherwise";
    }
    Error::failure(message)
        .hint("make the patch again from this version of the source, in the file's own encoding")
}
