//! The edit layer: changes to a cell, kept in the repository.
//!
//! `.turnkey/edits/CELL/` holds the files that were changed or added, at their own paths. A
//! [journal](journal) beside it lists the paths of the cell that they cover. A covered path with
//! no file was deleted.

mod compare;
mod journal;

use std::fs;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;

use crate::error::{Context, Result};
use crate::name::CellName;
use crate::tree::{Kind, Tree};
use journal::Journal;

const DIRECTORY: &str = ".turnkey/edits";

/// The edits of one cell.
pub(crate) struct Layer {
    repo: PathBuf,
    /// From the repository's root.
    directory: PathBuf,
    journal: Journal,
}

impl Layer {
    /// The cell's edits, if it is being edited.
    pub(crate) fn open(repo: &Path, cell: &CellName) -> Result<Option<Self>> {
        let directory = Path::new(DIRECTORY).join(cell.as_str());
        if !repo.join(&directory).is_dir() && !journal_path(repo, cell).exists() {
            return Ok(None);
        }
        let journal = Journal::open(journal_path(repo, cell))?;
        Ok(Some(Self {
            repo: repo.to_owned(),
            directory,
            journal,
        }))
    }

    /// Starts to edit the cell, unless that has been done.
    pub(crate) fn begin(repo: &Path, cell: &CellName) -> Result<()> {
        let directory = repo.join(DIRECTORY).join(cell.as_str());
        fs::create_dir_all(&directory)
            .context(|| format!("cannot create {}", directory.display()))?;
        Journal::create(&journal_path(repo, cell))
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

    /// Where the edited version of `path` is, or would be.
    pub(crate) fn upper_path(&self, path: &Path) -> PathBuf {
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

    /// Copies what `tree` has at `path`, with all below it, into the layer, and covers it. Until
    /// that last step the copies equal what they copy, so a crash changes nothing.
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
                    .try_for_each(|path| self.copy(tree, &path))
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

/// No cell's name starts with a dot.
fn journal_path(repo: &Path, cell: &CellName) -> PathBuf {
    repo.join(DIRECTORY).join(format!(".{cell}.covered"))
}
