//! Adds to `turnkey.toml`, and keeps every byte that is already in it.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};

use crate::config::{self, Config};
use crate::error::{Context, Error, Result};
use crate::sys::text;

pub(super) struct ConfigFile {
    path: PathBuf,
    /// `None` if there is no file yet.
    text: Option<String>,
    pub(super) config: Config,
}

impl ConfigFile {
    pub(super) fn read(repo: &Path) -> Result<Self> {
        let path = repo.join(config::FILE_NAME);
        let text = text::read_optional(&path)?;
        let parsed = Config::parse(text.as_deref().unwrap_or_default());
        Ok(Self {
            config: parsed.map_err(|error| error.about(path.display()))?,
            path,
            text,
        })
    }

    pub(super) fn exists(&self) -> bool {
        self.text.is_some()
    }

    /// Whether the user has set this top-level key, to any value.
    pub(super) fn has_key(&self, key: &str) -> bool {
        let table = self
            .text
            .as_deref()
            .unwrap_or_default()
            .parse::<toml::Table>();
        table.is_ok_and(|table| table.contains_key(key))
    }

    /// Puts `keys` in front of the file, where they belong to no table, and `tables` after it.
    pub(super) fn extend(&self, keys: &str, tables: &str) -> Result<()> {
        let old = self.text.as_deref().unwrap_or_default();
        let mut keys = keys.to_owned();
        if !keys.is_empty() && old.starts_with(['[', '#']) {
            keys.push('\n');
        }
        let mut tables = tables.to_owned();
        if !tables.is_empty() && !old.is_empty() && !old.ends_with('\n') {
            tables.insert(0, '\n');
        }
        if Config::parse(&format!("{keys}{old}{tables}")).is_err() {
            return Err(Error::usage(format!(
                "{} has its `cells` on one line, so no table can be added to it",
                self.path.display()
            ))
            .hint(format!(
                "write each cell as a `[cells.NAME]` table, or add these by hand:{tables}"
            )));
        }
        self.write(&keys, &tables)
            .context(|| format!("cannot write {}", self.path.display()))
    }

    fn write(&self, before: &str, after: &str) -> std::io::Result<()> {
        if !self.exists() {
            return fs::write(&self.path, [before, after].concat());
        }
        let real = self.path.canonicalize()?;
        let mut file = tempfile::NamedTempFile::new_in(real.with_file_name(""))?;
        file.write_all(&surround(&fs::read(&real)?, before, after))?;
        file.as_file()
            .set_permissions(real.metadata()?.permissions())?;
        file.as_file().sync_data()?;
        file.persist(real)?;
        Ok(())
    }
}

/// `old` between two texts that are saved the way it is: in its encoding, with its line endings.
fn surround(old: &[u8], before: &str, after: &str) -> Vec<u8> {
    let encode = |text: &str| -> Vec<u8> {
        let units = text.encode_utf16();
        match old {
            [0xff, 0xfe, ..] | [1..=255, 0, ..] => units.flat_map(u16::to_le_bytes).collect(),
            [0xfe, 0xff, ..] | [0, 1..=255, ..] => units.flat_map(u16::to_be_bytes).collect(),
            _ => text.into(),
        }
    };
    let has_crlf = memchr::memmem::find(old, &encode("\r\n")).is_some();
    let saved = |text: &str| encode(&text.replace('\n', if has_crlf { "\r\n" } else { "\n" }));
    let body = old.strip_prefix(&encode("\u{feff}")[..]).unwrap_or(old);
    let mark = &old[..old.len() - body.len()];
    [mark, &saved(before), body, &saved(after)].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn additions_are_saved_as_the_file_was() {
        let wide =
            |text: &str| -> Vec<u8> { text.encode_utf16().flat_map(u16::to_le_bytes).collect() };
        let (old, new) = ("\u{feff}b\r\n", "\u{feff}a\r\nb\r\nc\r\n");
        assert_eq!(surround(old.as_bytes(), "a\n", "c\n"), new.as_bytes());
        assert_eq!(surround(&wide(old), "a\n", "c\n"), wide(new));
    }
}
