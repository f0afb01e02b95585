//! The edit layer: changes to a cell, kept in the repository.
//!
//! `.turnkey/edits/CELL/` holds the files that were changed or added, at their own paths. A
//! [journal](journal) beside it lists the paths of the cell that they cover. A covered path with
//! no file was deleted.

mod compare;
mod journal;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;

use crate::cell::tree::{Kind, Tree};
use crate::config::CellName;
use crate::error::{Context, Result};
use journal::Journal;

pub(crate) use compare::Edit;

const DIRECTORY: &str = ".turnkey/edits";
/// Ends a journal's name. That starts with a dot, which no cell's does.
const JOURNAL: &str = ".covered";

/// The edits of one cell.
pub(crate) struct Layer {
    repo: PathBuf,
    /// From the repository's root.
    directory: PathBuf,
    journal: Journal,
}

impl Layer {
    /// The edits of each cell that is being edited.
    pub(crate) fn all(repo: &Path) -> Result<BTreeMap<CellName, Arc<Self>>> {
        let entries = fs::read_dir(repo.join(DIRECTORY)).into_iter().flatten();
        let cell = |entry: fs::DirEntry| {
            let name = entry.file_name().into_string().ok()?;
            let journal = name
                .strip_prefix('.')
                .and_then(|name| name.strip_suffix(JOURNAL));
            let directory = entry.path().is_dir().then_some(&*name);
            journal.or(directory)?.parse().ok()
        };
        let cells: BTreeSet<CellName> = entries.flatten().filter_map(cell).collect();
        let open = |cell: CellName| Self::open(repo, &cell).map(|layer| (cell, Arc::new(layer)));
        cells.into_iter().map(open).collect()
    }

    /// The cell's edits, of which there may be none yet.
    pub(crate) fn open(repo: &Path, cell: &CellName) -> Result<Self> {
        let directory = Path::new(DIRECTORY).join(cell.as_str());
        let real = repo.join(&directory);
        fs::create_dir_all(&real).context(|| format!("cannot create {}", real.display()))?;
        Ok(Self {
            repo: repo.to_owned(),
            journal: Journal::open(real.with_file_name(format!(".{cell}{JOURNAL}")))?,
            directory,
        })
    }

    /// Deletes the edits, and ends the editing.
    pub(crate) fn discard(&self) -> Result<()> {
        // With the journal gone first, a crash cannot make changed files look deleted.
        self.journal.remove()?;
        let directory = self.repo.join(&self.directory);
        match fs::remove_dir_all(&directory) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            removed => removed.context(|| format!("cannot remove {}", directory.display())),
        }
    }

    /// Whether someone has deleted the edits, as `git clean` does.
    pub(crate) fn is_gone(&self) -> bool {
        self.journal.is_gone()
    }

    /// What the layer has at `path`.
    pub(crate) fn kind_at(&self, path: &Path) -> Option<Kind> {
        Kind::of(&fs::symlink_metadata(self.upper_path(path)).ok()?)
    }

    /// Where the edited version of `path` is, or would be.
    fn upper_path(&self, path: &Path) -> PathBuf {
        self.repo.join(&self.directory).join(path)
    }

    /// Whether what the cell has at `path` is covered, there or further up.
    pub(crate) fn hides(&self, path: &Path) -> bool {
        path.ancestors().any(|path| self.journal.contains(path))
    }

    /// Opens the layer's directory for `path`, without following any link on the way.
    pub(crate) fn directory(&self, path: &Path, create: bool) -> rustix::io::Result<OwnedFd> {
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let mut at = rustix::fs::open(&self.repo, flags, Mode::empty())?;
        for name in self.directory.iter().chain(path) {
            if create {
                match rustix::fs::mkdirat(&at, name, Mode::from_raw_mode(0o755)) {
                    Ok(()) | Err(Errno::EXIST) => {}
                    Err(error) => return Err(error),
                }
            }
            at = rustix::fs::openat(&at, name, flags, Mode::empty())?;
        }
        Ok(at)
    }

    /// Hides what `tree` has at `path`, and records what that was.
    pub(crate) fn cover(&self, tree: &Tree, path: &Path) -> io::Result<()> {
        let entry = tree.find(path).ok_or(io::ErrorKind::NotFound)?;
        self.journal.add(path, entry.digest())
    }

    /// Copies what `tree` has at `path`, with all below it, into the layer, and covers each
    /// entry. The copies equal what they copy, so a crash part-way changes nothing.
    pub(crate) fn copy_up(&self, tree: &Tree, path: &Path) -> io::Result<()> {
        self.copy(tree, path)?;
        self.cover(tree, path)
    }

    fn copy(&self, tree: &Tree, path: &Path) -> io::Result<()> {
        let missing = || io::Error::from(io::ErrorKind::NotFound);
        let entry = tree.find(path).ok_or_else(missing)?;
        let parent = self.directory(path.parent().ok_or_else(missing)?, true)?;
        let target = Path::new(&format!("/proc/self/fd/{}", parent.as_raw_fd())).join(entry.name());
        let present = fs::symlink_metadata(&target).ok();
        match entry.kind() {
            Kind::Directory if present.as_ref().is_none_or(fs::Metadata::is_dir) => {
                self.directory(path, true)?;
                let below = entry.children().map(|child| path.join(child.name()));
                below
                    .filter(|path| !self.hides(path))
                    .try_for_each(|path| self.copy_up(tree, &path))
            }
            _ if present.is_some() => Ok(()),
            Kind::Symlink => symlink(entry.link_target().ok_or_else(missing)?, target),
            kind => {
                let mode = if kind == Kind::Executable {
                    0o755
                } else {
                    0o644
                };
                let mut copy = tempfile::NamedTempFile::new_in(self.repo.join(DIRECTORY))?;
                io::copy(
                    &mut fs::File::open(tree.real_path(path).ok_or_else(missing)?)?,
                    copy.as_file_mut(),
                )?;
                copy.as_file()
                    .set_permissions(fs::Permissions::from_mode(mode))?;
                copy.as_file().set_modified(entry.modified().into())?;
                copy.persist(target).map(drop).map_err(io::Error::from)
            }
        }
    }
}
