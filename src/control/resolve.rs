//! Canonical paths, found without entering a view, which may be dead or gated.

use std::ffi::OsString;
use std::fs;
use std::path::{Component, Path, PathBuf};

use super::records;
use crate::error::{Context, Error, Result};

const MAX_LINKS: usize = 40;

/// Makes `path` absolute and free of `..` and symbolic links. It need not exist. Whatever lies
/// below the mount point of a view is taken as it is written.
pub(crate) fn resolve(path: &Path) -> Result<PathBuf> {
    let views: Vec<_> = records()?.into_iter().map(|record| record.point).collect();
    let absolute = std::path::absolute(path).context(|| format!("cannot find {path:?}"))?;
    let mut ahead = parts(&absolute);
    let mut resolved = PathBuf::new();
    let mut links = 0;
    while let Some(part) = ahead.pop() {
        if part == ".." {
            resolved.pop();
            continue;
        }
        resolved.push(part);
        if views.iter().any(|view| resolved.starts_with(view)) {
            continue;
        }
        if let Ok(target) = fs::read_link(&resolved) {
            links += 1;
            if links > MAX_LINKS {
                let message = format!("{} leads into a loop of symbolic links", path.display());
                return Err(Error::usage(message).hint("mend the link, or give another path"));
            }
            resolved.pop();
            ahead.extend(parts(&target));
        }
    }
    Ok(resolved)
}

/// The components of `path`, last first.
fn parts(path: &Path) -> Vec<OsString> {
    let named = path.components().filter(|part| *part != Component::CurDir);
    named.rev().map(|part| part.as_os_str().into()).collect()
}
