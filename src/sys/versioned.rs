//! Versioned files that are written whole or not at all.

use std::fs;
use std::io::{ErrorKind, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::error::{Context, Error, Result};

/// Why a stored file could not be used.
#[derive(Debug)]
pub(crate) enum Unusable {
    /// A later release wrote it. It must be left untouched.
    Newer(Error),
    /// It is unreadable or makes no sense. It may be set aside and made again.
    Damaged(Error),
}

impl Unusable {
    pub(crate) fn damaged(path: &Path, cause: impl std::fmt::Display) -> Self {
        let error = Error::failure(format!("{} is damaged: {cause}", path.display()));
        Self::Damaged(error.hint("delete it, and it is made again"))
    }
}

impl From<Unusable> for Error {
    fn from(unusable: Unusable) -> Self {
        let (Unusable::Newer(error) | Unusable::Damaged(error)) = unusable;
        error
    }
}

/// Refuses a format that is newer than this program.
pub(crate) fn check_version(path: &Path, found: u32, known: u32) -> Result<(), Unusable> {
    if found <= known {
        return Ok(());
    }
    let error = Error::failure(format!(
        "{} has format version {found}, and this turnkey knows versions up to {known}",
        path.display()
    ));
    Err(Unusable::Newer(
        error.hint("upgrade turnkey; the file was left untouched"),
    ))
}

/// Reads what [`write_json`] wrote, or `None` if there is no such file.
pub(crate) fn read_json<T: DeserializeOwned>(
    path: &Path,
    known: u32,
) -> Result<Option<T>, Unusable> {
    #[derive(Deserialize)]
    struct Head {
        version: u32,
    }
    let bytes = match fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        other => other.map_err(|error| Unusable::damaged(path, error))?,
    };
    let damaged = |error: serde_json::Error| Unusable::damaged(path, error);
    let head: Head = serde_json::from_slice(&bytes).map_err(damaged)?;
    check_version(path, head.version, known)?;
    serde_json::from_slice(&bytes).map(Some).map_err(damaged)
}

/// Writes the fields of `value` as a JSON object, with `version` in front.
pub(crate) fn write_json<T: Serialize>(path: &Path, version: u32, value: &T) -> Result<()> {
    #[derive(Serialize)]
    struct Versioned<'a, T> {
        version: u32,
        #[serde(flatten)]
        value: &'a T,
    }
    let bytes = serde_json::to_vec(&Versioned { version, value })
        .context(|| format!("cannot write {}", path.display()))?;
    write_atomically(path, &bytes)
}

/// Replaces `path` by one rename, making its directory if need be.
pub(crate) fn write_atomically(path: &Path, bytes: &[u8]) -> Result<()> {
    let write = || -> std::io::Result<()> {
        let directory = path.parent().unwrap_or(Path::new("."));
        fs::create_dir_all(directory)?;
        let mut file = tempfile::Builder::new()
            .permissions(fs::Permissions::from_mode(0o666))
            .tempfile_in(directory)?;
        file.write_all(bytes)?;
        file.as_file().sync_data()?;
        file.persist(path)?;
        Ok(())
    };
    write().context(|| format!("cannot write {}", path.display()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Sample {
        n: u8,
    }

    #[test]
    fn newer_and_damaged_files_are_told_apart() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("sub/file.json");
        assert_eq!(read_json::<Sample>(&path, 1).unwrap(), None);
        write_json(&path, 2, &Sample { n: 7 }).unwrap();
        assert_eq!(read_json(&path, 2).unwrap(), Some(Sample { n: 7 }));
        let newer = read_json::<Sample>(&path, 1);
        assert!(matches!(newer, Err(Unusable::Newer(_))));
        fs::write(&path, "{\"version\":1,").unwrap();
        let damaged = read_json::<Sample>(&path, 1);
        assert!(matches!(damaged, Err(Unusable::Damaged(_))));
    }
}
