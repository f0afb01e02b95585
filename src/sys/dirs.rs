//! Where data lives: the XDG base directories.
//!
//! The data and cache directories hold copies of private sources, so they are their owner's alone.
//! Asking for one makes it so, which also closes a directory that an earlier release left open.

use std::env;
use std::fs::{self, DirBuilder, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use crate::error::{Context, Error, Result};

/// Where `exec` tells its command the view is.
pub(crate) const VIEW_VARIABLE: &str = "TURNKEY_VIEW";

/// What cannot be made again for free: generations, the embedded store, outputs.
pub(crate) fn data() -> Result<PathBuf> {
    let data = data_path()?;
    make_private(&data);
    // Most commands never ask for the cache, and an earlier release may have left it open.
    if let Ok(cache) = cache_path() {
        close_to_others(&cache);
    }
    Ok(data)
}

/// Where [`data`] is, without making it.
pub(crate) fn data_path() -> Result<PathBuf> {
    base("XDG_DATA_HOME", ".local/share")
}

/// What may be deleted at any time: downloads, Git mirrors, hashes.
pub(crate) fn cache() -> Result<PathBuf> {
    let cache = cache_path()?;
    make_private(&cache);
    Ok(cache)
}

/// Where [`cache`] is, without making it.
pub(crate) fn cache_path() -> Result<PathBuf> {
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

/// Makes `directory`, and any that are missing above it, for their owner alone.
pub(crate) fn create_private(directory: &Path) -> Result<()> {
    let made = DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(directory);
    made.context(|| format!("cannot create {}", directory.display()))
}

fn make_private(directory: &Path) {
    // If this fails, so does the first write there, and a command that only reads still works.
    let _ = create_private(directory);
    close_to_others(directory);
}

fn close_to_others(directory: &Path) {
    let Ok(metadata) = fs::metadata(directory) else {
        return;
    };
    if metadata.is_dir()
        && metadata.mode() & 0o077 != 0
        && let Err(error) = fs::set_permissions(directory, Permissions::from_mode(0o700))
    {
        tracing::warn!("other users can read {}: {error}", directory.display());
    }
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
