//! Where an archive is.

use std::path::{Path, PathBuf};

use crate::cell::source::argument::refuse_option;
use crate::error::{Error, Result};
use crate::sys::lexical::percent_decode;

pub(super) enum Place {
    /// Read where it is.
    Path(PathBuf),
    /// These two are copied into the cache.
    FileUrl(PathBuf),
    Web,
}

/// The file on this machine that `location` names, if it names one.
pub(crate) fn local_file(repo: &Path, location: &str) -> Option<PathBuf> {
    match Place::of(repo, location).ok()? {
        Place::Path(path) | Place::FileUrl(path) => Some(path),
        Place::Web => None,
    }
}

impl Place {
    pub(super) fn of(repo: &Path, location: &str) -> Result<Self> {
        refuse_option("archive", location)?;
        let Some((scheme, rest)) = location.split_once("://") else {
            return Ok(Self::Path(repo.join(location)));
        };
        match (
            &*scheme.to_ascii_lowercase(),
            rest.strip_prefix("localhost").unwrap_or(rest),
        ) {
            ("http" | "https", _) => Ok(Self::Web),
            ("file", path) if path.starts_with('/') => {
                Ok(Self::FileUrl(percent_decode(path).into()))
            }
            _ => Err(Error::failure(format!("cannot fetch {location}"))
                .hint("`archive` takes https://, http://, file:/// or a path")),
        }
    }
}
