//! Reads unified diffs, with or without Git's extended headers. Text around them is skipped.

use std::path::PathBuf;

use super::binary::Binary;
use super::hunk::Hunk;
use super::{check_size, names};
use crate::cell::store::{MAX_ENTRIES, Manifest};
use crate::cell::tree::Kind;
use crate::error::{Error, Result};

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

/// The files of each commit. `git format-patch --stdout` puts several commits in one patch.
pub(super) fn parse(text: &[u8]) -> Result<Vec<Vec<FilePatch>>> {
    let mut parser = Parser {
        rest: text,
        line: 0,
        parts: 0,
    };
    let commits = parser
        .commits()
        .map_err(|error| error.about(format!("line {}", parser.line)))?;
    if commits.is_empty() {
        return Err(Error::failure("it holds no change that can be read")
            .hint("a patch is what `git diff` or `diff -u` prints"));
    }
    Ok(commits)
}

struct Parser<'a> {
    rest: &'a [u8],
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
        match self.parts > MAX_ENTRIES {
            true => Err(damaged(&format!(
                "there are more than {MAX_ENTRIES} files and hunks"
            ))),
            false => Ok(()),
        }
    }

    fn commits(&mut self) -> Result<Vec<Vec<FilePatch>>> {
        let (mut commits, mut files) = (Vec::new(), Vec::new());
        loop {
            if let Some(both) = self.take("diff --git ") {
                files.push(self.git_file(both)?);
            } else if self.at_names() {
                files.push(self.body(FilePatch::default())?);
            } else if let Some(line) = self.take("") {
                if line.starts_with(b"From ") && !files.is_empty() {
                    commits.push(std::mem::take(&mut files));
                } else if line.starts_with(b"@@ -") {
                    return Err(damaged(
                        "this hunk belongs to no file, or the one before it has the wrong length",
                    ));
                } else if line.starts_with(b"Binary files ") && line.ends_with(b" differ") {
                    return Err(Error::failure(format!(
                        "{}, but the patch does not say how",
                        String::from_utf8_lossy(line)
                    ))
                    .hint("make the patch with `git diff --binary`"));
                }
            } else {
                commits.extend((!files.is_empty()).then_some(files));
                return Ok(commits);
            }
        }
    }

    fn at_names(&self) -> bool {
        self.rest.starts_with(b"--- ")
            && super::lines(self.rest)
                .nth(1)
                .is_some_and(|line| line.starts_with(b"+++ "))
    }

    fn git_file(&mut self, both: &[u8]) -> Result<FilePatch> {
        let name = names::common(both)
            .map(|name| names::strip(&name))
            .transpose()?;
        let mut file = FilePatch {
            old: name.clone(),
            new: name,
            ..FilePatch::default()
        };
        let whole = |name| Manifest::path_of(&names::split(name).0).map(Some);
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
                let absent = name == b"/dev/null" || (epoch && text.is_empty() && first.after == 0);
                (!absent).then(|| names::strip(&name)).transpose()
            };
            (file.old, file.new) = (side(old, &first.old)?, side(new, &first.new)?);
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
            after: start.saturating_sub(usize::from(old > 0)),
            ..Hunk::default()
        };
        let wrong_length = |hunk: &Hunk| {
            damaged(&format!(
                "the hunk {} does not have as many lines as it says",
                hunk.heading
            ))
        };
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
            hunk.context_after = in_old && in_new;
            hunk.context_before |= hunk.context_after && hunk.old.is_empty() && hunk.new.is_empty();
            let ends_line = self.take("\\").is_none();
            for (_, left, side) in [
                (in_old, &mut old, &mut hunk.old),
                (in_new, &mut new, &mut hunk.new),
            ]
            .into_iter()
            .filter(|side| side.0)
            {
                *left -= 1;
                side.extend(text);
                side.extend(ends_line.then_some(b'\n'));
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
        // The way back, which may follow the empty line, is skipped like any other text.
        while let Some(line) = self
            .take("")
            .map(<[u8]>::trim_ascii)
            .filter(|line| !line.is_empty())
        {
            binary.push_line(line).ok_or_else(bad)?;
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
