//! Reads unified diffs, with or without Git's extended headers.
//!
//! Other text, such as a commit's message, is skipped, unless it shows a change in a form that
//! cannot be applied.

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::LazyLock;

use regex::bytes::Regex;

use super::binary::Binary;
use super::hunk::Hunk;
use super::names;
use super::text::{check_size, lines};
use crate::cell::store::MAX_ENTRIES;
use crate::cell::tree::Kind;
use crate::error::{Error, Result};

const MAX_OMISSIONS: usize = 20;

/// What a patch does to one file.
#[derive(Debug, Default)]
pub(super) struct FilePatch {
    /// `None` if the file is created.
    pub(super) old: Option<PathBuf>,
    /// `None` if the file is deleted.
    pub(super) new: Option<PathBuf>,
    /// Without this, two names are two spellings of one file, such as `a.orig` and `a`.
    pub(super) moved: Option<Moved>,
    pub(super) kind: Option<Kind>,
    /// Git's name for the old content.
    pub(super) old_id: String,
    pub(super) hunks: Vec<Hunk>,
    pub(super) binary: Option<Binary>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Moved {
    Renamed,
    Copied,
}

/// All that a patch holds.
#[derive(Debug, Default)]
pub(super) struct Parsed {
    /// The files of each commit. `git format-patch --stdout` and `git log -p` print several.
    pub(super) commits: Vec<Vec<FilePatch>>,
    /// The lines in which `diff -r` names a difference without showing it.
    pub(super) omissions: Vec<String>,
}

/// `text` ends with a newline. `strip` is as for `patch -p`.
pub(super) fn parse(text: &[u8], strip: usize) -> Result<Parsed> {
    let mut parser = Parser {
        rest: text,
        strip,
        line: 0,
        parts: 0,
    };
    let parsed = parser
        .all()
        .map_err(|error| error.about(format!("line {}", parser.line)))?;
    if parsed.commits.is_empty() {
        return Err(Error::failure("it holds no change that can be read")
            .hint("a patch is what `git diff` or `diff -u` prints"));
    }
    Ok(parsed)
}

struct Parser<'a> {
    rest: &'a [u8],
    strip: usize,
    /// The number of the last line taken.
    line: usize,
    /// How many files and hunks there have been.
    parts: usize,
}

impl<'a> Parser<'a> {
    /// If the next line starts with `prefix`, takes it and gives the rest, without the newline.
    fn take(&mut self, prefix: &str) -> Option<&'a [u8]> {
        let after = self.rest.strip_prefix(prefix.as_bytes())?;
        let end = memchr::memchr(b'\n', after)?;
        self.rest = &after[end + 1..];
        self.line += 1;
        Some(&after[..end])
    }

    fn count_part(&mut self) -> Result<()> {
        self.parts += 1;
        if self.parts > MAX_ENTRIES {
            let cause = format!("there are more than {MAX_ENTRIES} files and hunks");
            return Err(damaged(&cause));
        }
        Ok(())
    }

    fn all(&mut self) -> Result<Parsed> {
        let mut parsed = Parsed::default();
        // The files of the current commit that were created, or changed where they are.
        let mut written = HashSet::new();
        let mut starts_commit = true;
        loop {
            let file = if let Some(both) = self.take("diff --git ") {
                self.git_file(both)?
            } else if self.at_names() {
                self.body(FilePatch::default())?
            } else if let Some(line) = self.take("") {
                self.other_text(line, &mut parsed.omissions)?;
                // Git prints nothing between the files of one commit.
                starts_commit |= !line.is_empty();
                continue;
            } else {
                return Ok(parsed);
            };
            // No commit changes a file and also renames it, so two diffs were joined here.
            starts_commit |= file.moved == Some(Moved::Renamed) && written.contains(&file.old);
            if std::mem::take(&mut starts_commit) {
                parsed.commits.push(Vec::new());
                written.clear();
            }
            if file.moved.is_none() {
                written.insert(file.new.clone());
            }
            let last = parsed.commits.len() - 1;
            parsed.commits[last].push(file);
        }
    }

    /// Checks that no change is lost by skipping `line`, which is no part of a unified diff.
    fn other_text(&self, line: &[u8], omissions: &mut Vec<String>) -> Result<()> {
        static OTHER_FORMAT: LazyLock<Regex> = LazyLock::new(|| {
            let context = r"\*{15}.*\n\*\*\* \d+(,\d+)? \*{4}";
            let normal = r"\d+(,\d+)?[acd]\d+(,\d+)?\r?\n[<>]";
            Regex::new(&format!("(?-u)^({context}|{normal})")).expect("the pattern is valid")
        });
        static OMISSION: LazyLock<Regex> = LazyLock::new(|| {
            let pattern =
                "(?-u)^(Only in .*: |(Files|Symbolic links) .* differ$|File .* while file )";
            Regex::new(pattern).expect("the pattern is valid")
        });
        let shown = || format!("{:.200}", String::from_utf8_lossy(line));
        if line.starts_with(b"@@ -") {
            return Err(damaged(
                "this hunk belongs to no file, or the one before it has the wrong length",
            ));
        }
        if line.starts_with(b"Binary files ") && line.ends_with(b" differ") {
            let cause = format!("{}, but the patch does not say how", shown());
            return Err(Error::failure(cause).hint("make the patch with `git diff --binary`"));
        }
        let next = lines(self.rest).next().unwrap_or_default();
        if OTHER_FORMAT.is_match(&[line, b"\n", next].concat()) {
            return Err(damaged("this hunk is not in the unified format"));
        }
        if omissions.len() < MAX_OMISSIONS && OMISSION.is_match(line) {
            omissions.push(shown());
        }
        Ok(())
    }

    fn at_names(&self) -> bool {
        self.rest.starts_with(b"--- ")
            && lines(self.rest)
                .nth(1)
                .is_some_and(|line| line.starts_with(b"+++ "))
    }

    fn git_file(&mut self, both: &[u8]) -> Result<FilePatch> {
        let name = names::common(both, self.strip)?;
        let mut file = FilePatch {
            old: name.clone(),
            new: name,
            ..FilePatch::default()
        };
        // The names of a rename or a copy lack the `a/` and `b/` of the others.
        let strip = self.strip.saturating_sub(1);
        let whole = |name| names::in_cell(&names::split(name).0, strip).map(Some);
        loop {
            if let Some(mode) = self.take("new file mode ") {
                (file.old, file.kind) = (None, Some(kind(mode)?));
            } else if let Some(mode) = self.take("new mode ") {
                file.kind = Some(kind(mode)?);
            } else if self.take("deleted file mode ").is_some() {
                file.new = None;
            } else if let Some(name) = self.take("rename from ") {
                (file.old, file.moved) = (whole(name)?, Some(Moved::Renamed));
            } else if let Some(name) = self.take("copy from ") {
                (file.old, file.moved) = (whole(name)?, Some(Moved::Copied));
            } else if let Some(name) = self.take("rename to ").or_else(|| self.take("copy to ")) {
                file.new = whole(name)?;
            } else if let Some(ids) = self.take("index ") {
                let digits = ids.iter().take_while(|byte| byte.is_ascii_hexdigit());
                file.old_id = digits
                    .map(|byte| char::from(byte.to_ascii_lowercase()))
                    .collect();
            } else {
                let ignored = ["old mode ", "similarity index ", "dissimilarity index "];
                if !ignored.iter().any(|prefix| self.take(prefix).is_some()) {
                    return self.body(file);
                }
            }
        }
    }

    fn body(&mut self, mut file: FilePatch) -> Result<FilePatch> {
        self.count_part()?;
        if self.take("GIT binary patch").is_some() {
            file.binary = Some(self.binary()?);
        } else if self.at_names() {
            let old = names::split(self.take("--- ").unwrap_or_default());
            let new = names::split(self.take("+++ ").unwrap_or_default());
            while let Some(heading) = self.take("@@ -") {
                file.hunks.push(self.hunk(heading)?);
            }
            let [first, ..] = &file.hunks[..] else {
                return Err(damaged("no hunk follows the names of the files"));
            };
            // `diff -N` gives an absent file the epoch as its date, in the local time zone.
            let side = |(name, date): (Vec<u8>, &[u8]), text: &[u8]| {
                let epoch = [b"1970-01-01", b"1969-12-31"]
                    .iter()
                    .any(|day| date.trim_ascii().starts_with(*day));
                let absent =
                    name == b"/dev/null" || (epoch && text.is_empty() && first.lines_before == 0);
                (!absent)
                    .then(|| names::in_cell(&name, self.strip))
                    .transpose()
            };
            (file.old, file.new) = match (side(old, &first.old), side(new, &first.new)) {
                // In `diff -u /tmp/saved dir/file`, one usable name is enough.
                (Err(_), Ok(Some(name))) | (Ok(Some(name)), Err(_)) if file.moved.is_none() => {
                    (Some(name.clone()), Some(name))
                }
                (old, new) => (old?, new?),
            };
        } else if file.kind.is_none()
            && file.moved.is_none()
            && file.new.is_some()
            && !self.rest.starts_with(b"Binary files ")
        {
            return Err(damaged("no change follows this header"));
        }
        match (&file.old, &file.new) {
            (None, None) => Err(damaged("the name of the file cannot be made out")),
            _ => Ok(file),
        }
    }

    fn hunk(&mut self, heading: &[u8]) -> Result<Hunk> {
        self.count_part()?;
        let heading = String::from_utf8_lossy(heading);
        let ranges = heading.split_once(" @@").map_or("", |(ranges, _)| ranges);
        let both = ranges
            .split_once(" +")
            .and_then(|(old, new)| range(old).zip(range(new)));
        let ((start, mut old), (_, mut new)) =
            both.ok_or_else(|| damaged("this is not the heading of a hunk"))?;
        let mut hunk = Hunk {
            heading: format!("@@ -{ranges} @@"),
            lines_before: start.saturating_sub(usize::from(old > 0)),
            ..Hunk::default()
        };
        let wrong_length = |hunk: &Hunk| {
            damaged(&format!(
                "the hunk {} does not have as many lines as it says",
                hunk.heading
            ))
        };
        let mut has_changed = false;
        while old > 0 || new > 0 {
            let line = self.take("").ok_or_else(|| wrong_length(&hunk))?;
            let (in_old, in_new, text) = match line {
                [b' ', text @ ..] => (true, true, text),
                // Editors trim the space from an empty line of context.
                [] | [b'\r'] => (true, true, line),
                [b'-', text @ ..] => (true, false, text),
                [b'+', text @ ..] => (false, true, text),
                _ => return Err(wrong_length(&hunk)),
            };
            if (in_old && old == 0) || (in_new && new == 0) {
                return Err(wrong_length(&hunk));
            }
            if !(in_old && in_new) {
                has_changed = true;
                hunk.trailing_context = 0;
            } else if has_changed {
                hunk.trailing_context += 1;
            } else {
                hunk.leading_context += 1;
            }
            // `\ No newline at end of file` is about the line before it.
            let newline: &[u8] = if self.take("\\").is_some() {
                b""
            } else {
                b"\n"
            };
            if in_old {
                old -= 1;
                hunk.old.extend(text.iter().chain(newline));
            }
            if in_new {
                new -= 1;
                hunk.new.extend(text.iter().chain(newline));
            }
        }
        // A change that the heading does not count would be lost without a word.
        let header_or_signature = self.rest.starts_with(b"--");
        if self.rest.starts_with(b"+") || (self.rest.starts_with(b"-") && !header_or_signature) {
            return Err(wrong_length(&hunk));
        }
        Ok(hunk)
    }

    fn binary(&mut self) -> Result<Binary> {
        let bad = || damaged("the binary data is damaged");
        let is_delta = self.rest.starts_with(b"delta ");
        let size = self.take(if is_delta { "delta " } else { "literal " });
        let size = size
            .and_then(|size| str::from_utf8(size).ok()?.trim().parse().ok())
            .ok_or_else(bad)?;
        check_size(size)?;
        let mut binary = Binary {
            is_delta,
            size,
            deflated: Vec::new(),
        };
        while let Some(line) = self
            .take("")
            .map(<[u8]>::trim_ascii)
            .filter(|line| !line.is_empty())
        {
            binary.push_line(line).ok_or_else(bad)?;
        }
        // The data for reversing the patch may follow, up to another empty line.
        if self
            .take("delta ")
            .or_else(|| self.take("literal "))
            .is_some()
        {
            while self
                .take("")
                .is_some_and(|line| !line.trim_ascii().is_empty())
            {}
        }
        Ok(binary)
    }
}

/// `START` or `START,LINES`.
fn range(text: &str) -> Option<(usize, usize)> {
    let (start, lines) = text.split_once(',').unwrap_or((text, "1"));
    start.parse().ok().zip(lines.parse().ok())
}

fn kind(mode: &[u8]) -> Result<Kind> {
    match mode.trim_ascii() {
        b"120000" => Ok(Kind::Symlink),
        [b'1', b'0', b'0', b'5' | b'7', _, _] => Ok(Kind::Executable),
        [b'1', b'0', b'0', _, _, _] => Ok(Kind::File),
        _ => Err(damaged("this is not the mode of a file or a symbolic link")),
    }
}

fn damaged(cause: &str) -> Error {
    Error::failure(cause).hint("make the patch again with `git diff` or `diff -u`")
}
