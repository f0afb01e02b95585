//! Reads a repository's Buck2 settings the way Buck2 does.
//!
//! Includes are followed, and a mistake is reported with its file and line.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use super::settings::{Settings, in_view};
use crate::error::{Context, Error, Result};
use crate::sys::text;
use crate::view::checkout;

/// Bounds a cycle of includes, and files that include each other many times over.
const MAX_DEPTH: usize = 32;
const MAX_FILES: usize = 1000;

pub(super) fn read(repo: &Path, inputs: &mut BTreeSet<PathBuf>) -> Result<Settings> {
    let mut reader = Reader {
        repo,
        inputs,
        settings: Settings::default(),
        section: String::new(),
        files_read: 0,
    };
    // Later ones win.
    for path in [".buckconfig.d", ".buckconfig", ".buckconfig.local"] {
        reader.file_or_directory(Path::new(path), 0)?;
    }
    Ok(reader.settings)
}

struct Reader<'a> {
    repo: &'a Path,
    inputs: &'a mut BTreeSet<PathBuf>,
    settings: Settings,
    /// An included file continues the section of the file that includes it, and the reverse.
    section: String,
    files_read: usize,
}

impl Reader<'_> {
    fn file_or_directory(&mut self, path: &Path, depth: usize) -> Result<()> {
        // Either nothing is there, or a file that a mount in place has generated.
        if checkout::is_available(self.repo, path) {
            return self.enter(path, depth);
        }
        let real = self.repo.join(path);
        if !path.starts_with(".buckconfig.d") || !real.is_dir() {
            self.section = "__unspecified__".into();
            self.file(path, depth)?;
            return Ok(());
        }
        self.enter(path, depth)?;
        let names: BTreeSet<_> = fs::read_dir(&real)
            .and_then(|entries| entries.map(|entry| Ok(entry?.file_name())).collect())
            .context(|| format!("cannot list {}", real.display()))?;
        for name in names {
            self.file_or_directory(&path.join(name), depth + 1)?;
        }
        Ok(())
    }

    fn enter(&mut self, path: &Path, depth: usize) -> Result<()> {
        self.inputs.insert(path.to_owned());
        self.files_read += 1;
        if depth <= MAX_DEPTH && self.files_read <= MAX_FILES {
            return Ok(());
        }
        Err(Error::usage(format!(
            "{}: Buck2's settings span more than {MAX_FILES} files or {MAX_DEPTH} levels",
            path.display()
        ))
        .hint("look for a file that includes itself"))
    }

    /// Returns whether the file exists.
    fn file(&mut self, path: &Path, depth: usize) -> Result<bool> {
        self.enter(path, depth)?;
        let Some(text) = text::read_optional(&self.repo.join(path))? else {
            return Ok(false);
        };
        for (number, line) in logical_lines(&text) {
            let mistake = |cause: &str, hint: &str| {
                let shown: String = line.chars().take(200).collect();
                let path = path.display();
                Error::usage(format!(
                    "{path}: line {number}: {cause}\n  {number} | {shown}"
                ))
                .hint(hint)
            };
            if let Some(rest) = line.strip_prefix('[') {
                let rest = rest.split_once(" #").map_or(rest, |(before, _)| before);
                let unclosed = || mistake("the section's name is not closed", "end it with `]`");
                self.section = rest.strip_suffix(']').ok_or_else(unclosed)?.into();
            } else if let Some((key, value)) = line.split_once('=') {
                if key.trim().is_empty() {
                    return Err(mistake("the key is missing", "write `key = value`"));
                }
                let section = self.settings.sections.entry(self.section.clone());
                let value = value.trim_end_matches(['\\', ' ']).trim();
                section.or_default().insert(key.trim().into(), value.into());
            } else if let Some((optional, target)) = include(&line) {
                if !self.include(path, optional, target, depth)? {
                    let hint = "create it, or write `<?file:` to make it optional";
                    return Err(mistake("the included file does not exist", hint));
                }
            } else {
                let hint = "write `[section]`, `key = value` or `<file:path>`";
                return Err(mistake("Buck2 cannot parse this", hint));
            }
        }
        Ok(true)
    }

    /// Returns false if a file that must exist does not.
    fn include(&mut self, from: &Path, optional: bool, target: &str, depth: usize) -> Result<bool> {
        let place = in_view(&from.with_file_name(target));
        if let Some(Ok(path)) = place.as_ref().map(|place| place.strip_prefix("root")) {
            return Ok(self.file(path, depth + 1)? || optional);
        }
        let place = place.unwrap_or_else(|| target.into());
        let mark = if optional { "?" } else { "" };
        let line = format!("<{mark}file:{}>", place.display());
        self.settings.includes.push(line);
        Ok(true)
    }
}

fn include(line: &str) -> Option<(bool, &str)> {
    let inner = line.split_once('<')?.1.rsplit_once('>')?.0;
    let optional = inner.strip_prefix('?');
    let target = optional.unwrap_or(inner).strip_prefix("file:")?;
    (!target.is_empty()).then_some((optional.is_some(), target))
}

/// Joins continued lines and drops comments, in that order. Each comes with its first line's number.
fn logical_lines(text: &str) -> Vec<(usize, String)> {
    let mut lines: Vec<(usize, String)> = Vec::new();
    for (number, line) in (1..).zip(text.lines().map(str::trim)) {
        match lines.last_mut() {
            Some((_, last)) if last.ends_with('\\') => {
                last.pop();
                last.push_str(line);
            }
            _ => lines.push((number, line.to_owned())),
        }
    }
    lines.retain(|(_, line)| !line.is_empty() && !line.starts_with(['#', ';']));
    lines
}
