//! Where data lives: the XDG base directories.

use std::env;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::error::{Error, Result};

/// Where `exec` tells its command the view is.
pub(crate) const VIEW_VARIABLE: &str = "TURNKEY_VIEW";

/// What cannot be made again for free: generations, the embedded store, outputs.
pub(crate) fn data() -> Result<PathBuf> {
    base("XDG_DATA_HOME", ".local/share")
}

/// What may be deleted at any time: downloads, Git mirrors, hashes.
pub(crate) fn cache() -> Result<PathBuf> {
    base("XDG_CACHE_HOME", ".cache")
}

/// The user's own settings.
pub(crate) fn config() -> Result<PathBuf> {
    base("XDG_CONFIG_HOME", ".config")
}

/// A short file name that stands for `path`.
pub(crate) fn key(path: &Path) -> String {
    blake3::hash(path.as_os_str().as_bytes()).to_hex()[..16].to_owned()
}

fn base(variable: &str, under_home: &str) -> Result<PathBuf> {
    // The XDG specification says to ignore a relative value.
    let absolute = |path: &PathBuf| path.is_absolute();
    env::var_os(variable)
        .map(PathBuf::from)
        .filter(absolute)
        .or_else(|| Some(env::home_dir().filter(absolute)?.join(under_home)))
        .map(|base| base.join("turnkey"))
        .ok_or_else(|| {
            Error::failure("cannot find the home directory")
                .hint(format!("set HOME or {variable} to an absolute path"))
        })
}
