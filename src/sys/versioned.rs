//! Versioned files that are written whole or not at all.

use std::fs;
use std::io::{self, ErrorKind, Write};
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
    /// It could not be read just now, as with `EACCES`, `EMFILE` or `EIO`. It may well be sound, so
    /// it must be left untouched too.
    Unreadable(Error),
    /// It was read, and makes no sense. It may be set aside and made again.
    Damaged(Error),
}

impl Unusable {
    pub(crate) fn damaged(path: &Path, cause: impl std::fmt::Display) -> Self {
        let error = Error::failure(format!("{} is damaged: {cause}", path.display()));
        Self::Damaged(error.hint("delete it, and it is made again"))
    }

    /// Sorts a failure to read `path`. Only one that shows what is at the path means damage.
    pub(crate) fn from_io(path: &Path, cause: io::Error) -> Self {
        match cause.kind() {
            ErrorKind::NotFound | ErrorKind::NotADirectory | ErrorKind::IsADirectory => {
                Self::damaged(path, cause)
            }
            _ => Self::Unreadable(
                Error::io(format_args!("cannot read {}", path.display()), cause)
                    .hint("fix that and try again; the file was left untouched"),
            ),
        }
    }
}

impl From<Unusable> for Error {
    fn from(unusable: Unusable) -> Self {
        let (Unusable::Newer(error) | Unusable::Unreadable(error) | Unusable::Damaged(error)) =
            unusable;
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
        other => other.map_err(|cause| Unusable::from_io(path, cause))?,
    };
    let damaged = |error: serde_json::Error| Unusable::damaged(path, error);
    let head: Head = serde_json::from_slice(&bytes).map_err(damaged)?;
    check_version(path, head.version, known)?;
    serde_json::from_slice(&bytes).map(Some).map_err(damaged)
}

/// The fields of `value` as a JSON object, with `version` in front.
pub(crate) fn to_json<T: Serialize>(version: u32, value: &T) -> serde_json::Result<Vec<u8>> {
    #[derive(Serialize)]
    struct Versioned<'a, T> {
        version: u32,
        #[serde(flatten)]
        value: &'a T,
    }
    serde_json::to_vec(&Versioned { version, value })
}

/// Replaces `path` with what [`to_json`] gives.
pub(crate) fn write_json<T: Serialize>(path: &Path, version: u32, value: &T) -> Result<()> {
    let bytes = to_json(version, value).context(|| format!("cannot write {}", path.display()))?;
    write_atomically(path, &bytes)
}

/// Replaces `path` by one rename, making its directory if need be.
pub(crate) fn write_atomically(path: &Path, bytes: &[u8]) -> Result<()> {
    let write = || -> io::Result<()> {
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
    fn newer_damaged_and_unreadable_files_are_told_apart() {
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
        // Unlike a mode, a link to itself stops root too.
        fs::remove_file(&path).unwrap();
        std::os::unix::fs::symlink(&path, &path).unwrap();
        let unreadable = read_json::<Sample>(&path, 1);
        assert!(matches!(unreadable, Err(Unusable::Unreadable(_))));
    }
}
