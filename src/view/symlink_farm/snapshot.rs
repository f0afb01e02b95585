//! One composition as real files.
//!
//! Links into the store would show every file with mtime 1, and make and Cargo would miss a switch.
//! So a file that changed is copied, by a reflink where the filesystem has them, and gets its
//! stamp as its mtime. One that did not is a hard link to the snapshot before.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rustix::fs::{AtFlags, CWD, Timespec, Timestamps, utimensat};

use crate::cell::tree::{Entry, Kind, Stamp, Tree};
use crate::error::{Context, Result};
use crate::sys::files::remove_tree;
use crate::view::Placement;
use crate::view::backend::Composition;

/// A directory with everything in the view but `root/`. Dropping it removes it.
pub(super) struct Snapshot {
    path: PathBuf,
    placement: Placement,
    composition: Composition,
    /// What is new in a tree that was not sealed yet.
    unstamped: Vec<(PathBuf, Arc<Tree>)>,
}

impl Snapshot {
    pub(super) fn make(
        home: &Path,
        placement: &Placement,
        next: &Composition,
        previous: Option<&Self>,
    ) -> Result<Self> {
        let cannot = || format!("cannot write in {}", home.display());
        let made = tempfile::Builder::new().prefix("view-").tempdir_in(home);
        let mut this = Self {
            path: made.context(cannot)?.keep(),
            placement: placement.clone(),
            composition: next.clone(),
            unstamped: Vec::new(),
        };
        let external = this.path.join("external");
        if !placement.in_place {
            fs::create_dir(&external).context(cannot)?;
        }
        for (name, directory) in &next.outputs {
            symlink(directory, this.path.join(name)).context(cannot)?;
        }
        for (place, tree) in trees(placement, next) {
            let before = previous.and_then(|previous| {
                let (_, tree) =
                    trees(placement, &previous.composition).find(|(p, _)| *p == place)?;
                Some((previous.path.join(&place), tree.root()))
            });
            this.copy(tree, &this.path.join(place), before)?;
        }
        if !placement.in_place {
            set_mode(&external, 0o555).context(cannot)?;
        }
        Ok(this)
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn shows(&self, other: &Composition) -> bool {
        let identity = |(place, tree)| (place, Arc::as_ptr(tree));
        let own = trees(&self.placement, &self.composition).map(identity);
        self.composition.outputs == other.outputs
            && own.eq(trees(&self.placement, other).map(identity))
    }

    /// Sets the mtimes that were not known before the trees were sealed.
    pub(super) fn stamp(&mut self) -> Result<()> {
        self.unstamped.drain(..).try_for_each(|(path, tree)| {
            set_mtime(&path, tree.sealed()).context(|| format!("cannot write {}", path.display()))
        })
    }

    fn copy(
        &mut self,
        tree: &Arc<Tree>,
        top: &Path,
        before: Option<(PathBuf, Entry<'_>)>,
    ) -> Result<()> {
        let (old_top, old_root) = before.unzip();
        let old_top = old_top.unwrap_or_default();
        let cannot = |path: &Path| format!("cannot write {}", path.display());
        fs::create_dir_all(top).context(|| cannot(top))?;
        let mut waiting = vec![(PathBuf::new(), tree.root(), old_root)];
        while let Some((directory, listing, old_listing)) = waiting.pop() {
            for entry in listing.children() {
                let inside = directory.join(entry.name());
                let path = top.join(&inside);
                let old = old_listing.and_then(|old| old.child(entry.name()));
                let facts = |e: Entry<'_>| (e.kind(), e.digest(), e.modified());
                if entry.kind() == Kind::Directory {
                    fs::create_dir(&path).context(|| cannot(&path))?;
                    waiting.push((inside, entry, old));
                } else if old.map(facts) != Some(facts(entry))
                    || fs::hard_link(old_top.join(&inside), &path).is_err()
                {
                    write(tree, &inside, entry, &path)
                        .and_then(|()| self.date(&path, entry, tree))
                        .context(|| cannot(&path))?;
                }
            }
            let path = top.join(directory);
            // The generated files share the snapshot's own directory with everything else.
            if path != self.path {
                set_mode(&path, 0o555)
                    .and_then(|()| self.date(&path, listing, tree))
                    .context(|| cannot(&path))?;
            }
        }
        Ok(())
    }

    fn date(&mut self, path: &Path, entry: Entry<'_>, tree: &Arc<Tree>) -> io::Result<()> {
        match entry.modified() {
            Stamp(0) => self.unstamped.push((path.to_owned(), Arc::clone(tree))),
            stamp => set_mtime(path, stamp)?,
        }
        Ok(())
    }
}

impl Drop for Snapshot {
    fn drop(&mut self) {
        if let Err(error) = remove_tree(&self.path) {
            tracing::warn!("{error}");
        }
    }
}

/// Each tree, and where it stands from the top of the view.
fn trees<'a>(
    placement: &'a Placement,
    composition: &'a Composition,
) -> impl Iterator<Item = (PathBuf, &'a Arc<Tree>)> {
    let cells = composition.cells.iter();
    let cells = cells.map(|(name, tree)| (placement.cell_from_top(name), tree));
    let generated = composition.generated.iter();
    cells.chain(generated.map(|tree| (PathBuf::new(), tree)))
}

fn write(tree: &Tree, inside: &Path, entry: Entry<'_>, path: &Path) -> io::Result<()> {
    if let Some(target) = entry.link_target() {
        return symlink(target, path);
    }
    fs::copy(tree.real_path(inside).ok_or(ErrorKind::NotFound)?, path)?;
    let executable = entry.kind() == Kind::Executable;
    set_mode(path, if executable { 0o555 } else { 0o444 })
}

fn set_mode(path: &Path, mode: u32) -> io::Result<()> {
    fs::set_permissions(path, Permissions::from_mode(mode))
}

fn set_mtime(path: &Path, stamp: Stamp) -> io::Result<()> {
    let time = Timespec::try_from(Duration::from_nanos(stamp.0)).map_err(io::Error::other)?;
    let times = Timestamps {
        last_access: time,
        last_modification: time,
    };
    Ok(utimensat(CWD, path, &times, AtFlags::SYMLINK_NOFOLLOW)?)
}
