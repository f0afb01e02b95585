//! Canonical paths, found without entering a view, which may be dead or gated.

use std::ffi::OsString;
use std::fs;
use std::path::{Component, Path, PathBuf};

use super::{MountRecord, Registry};
use crate::error::{Context, Error, Result};
use crate::sys::mounts;

const MAX_LINKS: usize = 40;

/// Makes `path` absolute and free of `..` and symbolic links. It need not exist. Whatever lies
/// below the mount point of a view is taken as it is written.
pub(crate) fn resolve(path: &Path) -> Result<PathBuf> {
    let ours = Registry::records().into_iter().map(|record| record.point);
    let mounted = mounts::turnkey_mounts()
        .into_iter()
        .map(|mount| mount.point);
    let views: Vec<_> = ours.chain(mounted).collect();
    let absolute = std::path::absolute(path)
        .context(|| "cannot find the working directory")
        .map_err(|error| error.hint("it may have been removed or unmounted; `cd` to it again"))?;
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
                return Err(Error::usage(message).hint("fix the link, or give another path"));
            }
            resolved.pop();
            ahead.extend(parts(&target));
        }
    }
    Ok(resolved)
}

/// The mount whose view holds `path`, which has been resolved.
pub(crate) fn view_around(path: &Path) -> Option<MountRecord> {
    let mut records = Registry::records().into_iter();
    records.rfind(|record| path.starts_with(&record.point))
}

/// The directory that `path` names, in the real repository if it leads through a view.
pub(crate) fn real_repo(path: &Path) -> Result<PathBuf> {
    let mut path = resolve(path)?;
    if let Some(view) = view_around(&path) {
        path = resolve(&view.in_repo(&path))?;
    }
    let opened = fs::read_dir(&path);
    let opened = opened.context(|| format!("cannot use {} as the repository", path.display()));
    opened.map_err(|error| {
        error
            .into_usage()
            .hint("name the repository's root with --repo")
    })?;
    Ok(path)
}

/// The components of `path`, last first.
fn parts(path: &Path) -> Vec<OsString> {
    let named = path.components().filter(|part| *part != Component::CurDir);
    named.rev().map(|part| part.as_os_str().into()).collect()
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn links_are_followed_before_dots_and_the_end_may_be_missing() {
        let dir = tempfile::tempdir().unwrap();
        let root = dir.path().canonicalize().unwrap();
        fs::create_dir_all(root.join("a/b")).unwrap();
        symlink("a/b", root.join("relative")).unwrap();
        symlink(root.join("relative"), root.join("absolute")).unwrap();
        symlink("loop", root.join("loop")).unwrap();
        let resolved = resolve(&root.join("absolute/.././new/dir/"));
        assert_eq!(resolved.unwrap().as_os_str(), root.join("a/new/dir"));
        assert!(resolve(&root.join("loop/x")).is_err());
    }
}
