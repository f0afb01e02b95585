//! A lockfile's text and its surroundings, with errors that name the place in it.

use std::fmt::Display;
use std::io::{ErrorKind, Read};
use std::path::{Component, Path, PathBuf};

use serde::de::DeserializeOwned;

use crate::error::{Context, Error, Result};
use crate::sys::files::open_regular;
use crate::sys::lexical::normalise;
use crate::sys::text;

const MAX_LOCKFILE_BYTES: u64 = 64 << 20;

pub(super) struct Project {
    pub(super) repo: PathBuf,
    /// Where tools see the repository.
    pub(super) seen_at: PathBuf,
    /// From the repository's root.
    pub(super) lockfile: PathBuf,
    pub(super) text: String,
    /// The command that writes the lockfile.
    lock_command: &'static str,
}

impl Project {
    pub(super) fn read(
        repo: &Path,
        seen_at: &Path,
        lockfile: &Path,
        lock_command: &'static str,
    ) -> Result<Self> {
        let text = read_text(&repo.join(lockfile)).map_err(|e| e.about(lockfile.display()))?;
        let Some(text) = text else {
            return Err(
                Error::failure(format!("there is no {}", lockfile.display())).hint(format!(
                    "run `{lock_command}` to write it, or remove the cell from turnkey.toml"
                )),
            );
        };
        let project = Self {
            repo: repo.to_owned(),
            seen_at: seen_at.to_owned(),
            lockfile: lockfile.to_owned(),
            text,
            lock_command,
        };
        project.refuse_conflict_markers()?;
        Ok(project)
    }

    /// Another lockfile of the same tool, if it exists. `lockfile` starts at the repository's root.
    pub(super) fn sibling(&self, lockfile: &Path) -> Result<Option<Self>> {
        if !self.repo.join(lockfile).exists() {
            return Ok(None);
        }
        Self::read(&self.repo, &self.seen_at, lockfile, self.lock_command).map(Some)
    }

    /// The absolute path of the lockfile's directory.
    pub(super) fn directory(&self) -> PathBuf {
        let mut directory = self.repo.join(&self.lockfile);
        directory.pop();
        directory
    }

    /// The path from the repository's root of what the lockfile calls `path`.
    pub(super) fn resolve(&self, path: &str) -> Result<PathBuf> {
        let absolute = normalise(&self.directory().join(path));
        match absolute.strip_prefix(&self.repo) {
            Ok(inside) if !path.contains(['\0', '\n']) => Ok(inside.to_owned()),
            _ => Err(self
                .fault(
                    path,
                    format!("the path {path:?} leads outside the repository"),
                )
                .hint(
                    "move that dependency into the repository, or depend on a published version",
                )),
        }
    }

    /// Refuses `path` unless it is made of plain names, and so stays inside the cell.
    pub(super) fn check_path(&self, path: &str) -> Result<()> {
        let is_plain = |name: &str| {
            let first = Path::new(name).components().next();
            matches!(first, Some(Component::Normal(_)))
                && name.len() <= 255
                && !name.contains(|c: char| c.is_control() || c == '\\')
        };
        if path.len() <= 2048 && path.split('/').all(is_plain) {
            return Ok(());
        }
        Err(self.unsafe_name(path))
    }

    /// Refuses `name` unless it is one plain file name.
    pub(super) fn check_name(&self, name: &str) -> Result<()> {
        if name.contains('/') {
            return Err(self.unsafe_name(name));
        }
        self.check_path(name)
    }

    fn unsafe_name(&self, name: &str) -> Error {
        let shown: String = name.chars().take(200).collect();
        let cause = format!("{shown:?} is not a plain name, and could lead outside the cell");
        self.fault(name, cause).hint(format!(
            "do not trust this lockfile; restore it from Git, or write it again with `{}`",
            self.lock_command
        ))
    }

    /// An error about the first line that holds `needle`.
    pub(super) fn fault(&self, needle: &str, cause: impl Display) -> Error {
        self.fault_at(self.text.find(needle).filter(|_| !needle.is_empty()), cause)
    }

    /// An error about the line that holds the byte `offset`.
    pub(super) fn fault_at(&self, offset: Option<usize>, cause: impl Display) -> Error {
        let mut place = self.lockfile.display().to_string();
        if let Some(before) = offset.and_then(|offset| self.text.get(..offset)) {
            place += &format!(": line {}", before.split('\n').count());
        }
        Error::failure(format!("{place}: {cause}")).hint(format!(
            "restore the file from Git, or write it again with `{}`",
            self.lock_command
        ))
    }

    pub(super) fn missing_hash(&self, needle: &str, label: &str) -> Error {
        self.fault(
            needle,
            format!("{label} has no hash that turnkey can check"),
        )
        .hint(format!(
            "remove that entry and run `{}`, with a registry that gives hashes",
            self.lock_command
        ))
    }

    pub(super) fn too_new(&self, needle: &str, found: impl Display, known: u32) -> Error {
        let cause =
            format!("it has version {found}, and this turnkey knows versions up to {known}");
        self.fault(needle, cause)
            .hint("upgrade turnkey, or write the lockfile with an older release of its tool")
    }

    pub(super) fn parse_toml<T: DeserializeOwned>(&self) -> Result<T> {
        toml::from_str(&self.text).map_err(|error| {
            let offset = error
                .span()
                .filter(|span| span.end > 0)
                .map(|span| span.start);
            self.fault_at(offset, error.message().trim_end())
        })
    }

    fn refuse_conflict_markers(&self) -> Result<()> {
        let mut offset = 0;
        for line in self.text.split_inclusive('\n') {
            let markers = ["<<<<<<<", "|||||||", "=======", ">>>>>>>"];
            if markers.iter().any(|marker| line.starts_with(marker)) {
                let error = self.fault_at(Some(offset), "there is a merge conflict marker");
                return Err(error.hint(format!(
                    "resolve the conflict, or take one side and run `{}`",
                    self.lock_command
                )));
            }
            offset += line.len();
        }
        Ok(())
    }
}

/// The text of a lockfile, which may be far larger than a configuration file.
pub(super) fn read_text(path: &Path) -> Result<Option<String>> {
    let (file, metadata) = match open_regular(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        other => other.context(|| "cannot read it")?,
    };
    if metadata.len() > MAX_LOCKFILE_BYTES {
        let limit = MAX_LOCKFILE_BYTES >> 20;
        return Err(Error::failure(format!("it is larger than {limit} MiB"))
            .hint("check that it is the right file, or split the project"));
    }
    let mut bytes = Vec::with_capacity(metadata.len() as usize);
    let read = file.take(MAX_LOCKFILE_BYTES).read_to_end(&mut bytes);
    read.context(|| "cannot read it")?;
    text::decode(&bytes).map(Some)
}
