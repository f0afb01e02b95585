//! Follows symbolic links into the Nix store, which may not be at the place that they name.

use std::fs;
use std::path::{Component, Path, PathBuf};

/// The kernel's own limit for one path.
pub(super) const MAX_LINKS: usize = 40;

use crate::nix::StoreDir;

/// How a tree's symbolic links are indexed.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Links<'a> {
    Keep,
    /// A link that leads into the store is indexed as its target, and a loop is an error. One that
    /// leads to a file of the same tree stays a link, and is made relative.
    IntoStore(&'a StoreDir),
}

/// Whether a link's target is absolute, or climbs more than `depth` directories.
pub(super) fn leaves(target: &Path, depth: usize) -> bool {
    let step = |depth: usize, part: Component<'_>| match part {
        Component::RootDir => None,
        Component::ParentDir => depth.checked_sub(1),
        Component::Normal(_) => Some(depth + 1),
        _ => Some(depth),
    };
    target.components().try_fold(depth, step).is_none()
}

/// Resolves `path` as far as it stays in the store. `None` means a loop. The kernel cannot do
/// this, because the store may not be where its links say.
pub(super) fn follow(path: &Path, links: Links<'_>) -> Option<PathBuf> {
    let Links::IntoStore(store) = links else {
        return Some(path.to_owned());
    };
    let mut done = path.parent()?.to_owned();
    let mut rest = vec![path.file_name()?.to_owned()];
    let mut followed = 0;
    while let Some(part) = rest.pop() {
        if part == ".." {
            done.pop();
            continue;
        }
        done.push(part);
        let ours = followed == 0 || done.starts_with(&store.physical);
        if let Some(target) = ours.then(|| fs::read_link(&done).ok()).flatten() {
            followed += 1;
            if followed > MAX_LINKS {
                return None;
            }
            done.pop();
            let target = store.on_disk(&target);
            rest.extend(target.iter().rev().filter(|p| *p != ".").map(Into::into));
        }
    }
    Some(done)
}

/// The target for a link in the directory `from` that leads to `to`. Both start at one root.
pub(super) fn relative_target(from: &Path, to: &Path) -> PathBuf {
    let shared = from.iter().zip(to).take_while(|(a, b)| a == b).count();
    let up = from.iter().skip(shared).map(|_| "..".as_ref());
    up.chain(to.iter().skip(shared)).collect()
}
