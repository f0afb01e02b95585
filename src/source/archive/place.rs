//! Where an archive is.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use crate::error::{Error, Result};
use crate::source::refuse_option;

pub(super) enum Place {
    /// Read where it is.
    Path(PathBuf),
    /// These two are copied into the cache.
    FileUrl(PathBuf),
    Web,
}

/// The file on this machine that `location` names, if it names one.
pub(in crate::source) fn local_file(repo: &Path, location: &str) -> Option<PathBuf> {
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
            ("file", path) if path.starts_with('/') => Ok(Self::FileUrl(
                OsString::from_vec(percent_decode(path)).into(),
            )),
            _ => Err(Error::failure(format!("cannot fetch {location}"))
                .hint("`archive` takes https://, http://, file:/// or a path")),
        }
    }
}

pub(super) fn percent_decode(text: &str) -> Vec<u8> {
    let (mut bytes, mut rest) = (Vec::new(), text.as_bytes());
    while let Some(&byte) = rest.split_off_first() {
        let digits = rest.get(..2).filter(|_| byte == b'%');
        match digits.and_then(|digits| data_encoding::HEXLOWER_PERMISSIVE.decode(digits).ok()) {
            Some(decoded) => {
                bytes.extend(decoded);
                rest = &rest[2..];
            }
            None => bytes.push(byte),
        }
    }
    bytes
}
