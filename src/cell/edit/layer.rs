//! The edits of one cell: finding them, copying files up into them, and dropping them.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;

use super::journal::Journal;
use crate::cell::tree::{Kind, Tree};
use crate::config::CellName;
use crate::error::{Context, Error, Result};
use crate::sys::files::remove_tree;
use crate::sys::proc::fd_path;

/// Holds the edits of all cells, from the repository's root.
pub(crate) const DIRECTORY: &str = ".turnkey/edits";
/// Ends a journal's name. That starts with a dot, which no cell's does.
const JOURNAL: &str = ".covered";
/// Ends the name of a journal whose edits are being deleted.
const DISCARDED: &str = ".discarded";

/// The edits of one cell.
pub(crate) struct Layer {
    repo: PathBuf,
    cell: CellName,
    /// From the repository's root.
    directory: PathBuf,
    pub(super) journal: Journal,
}

impl Layer {
    /// The edits of each cell that is being edited.
    pub(crate) fn all(repo: &Path) -> Result<BTreeMap<CellName, Arc<Self>>> {
        let cannot_list = || format!("cannot list {}", repo.join(DIRECTORY).display());
        let edits = match open_below(repo, Path::new(DIRECTORY), false) {
            Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP) => return Ok(BTreeMap::new()),
            other => other.context(cannot_list)?,
        };
        let mut cells = BTreeSet::new();
        for entry in fs::read_dir(fd_path(&edits)).context(cannot_list)? {
            let entry = entry.context(cannot_list)?;
            let name = entry.file_name().to_string_lossy().into_owned();
            let cell = match name.strip_prefix('.') {
                Some(rest) => rest.strip_suffix(JOURNAL).or(rest.strip_suffix(DISCARDED)),
                None => entry
                    .file_type()
                    .context(cannot_list)?
                    .is_dir()
                    .then_some(&*name),
            };
            cells.extend(cell.and_then(|cell| cell.parse::<CellName>().ok()));
        }
        let mut layers = BTreeMap::new();
        for cell in cells {
            if !finish_discarding(&edits, &cell)? {
                let layer = Self::open(repo, &cell)?;
                layers.insert(cell, Arc::new(layer));
            }
        }
        Ok(layers)
    }

    /// The cell's edits, of which there may be none yet.
    pub(crate) fn open(repo: &Path, cell: &CellName) -> Result<Self> {
        let directory = Path::new(DIRECTORY).join(cell.as_str());
        let real = repo.join(&directory);
        let create =
            |path: &Path| open_below(repo, path, true).map_err(|cause| cannot_use(&real, cause));
        finish_discarding(&create(Path::new(DIRECTORY))?, cell)?;
        create(&directory)?;
        Ok(Self {
            repo: repo.to_owned(),
            cell: cell.clone(),
            journal: Journal::open(real.with_file_name(format!(".{cell}{JOURNAL}")))?,
            directory,
        })
    }

    /// Deletes the edits, and ends the editing.
    ///
    /// Renaming the journal is the one step that decides it. If the process is killed after that,
    /// whoever opens the edits next finishes the deleting.
    pub(crate) fn discard(&self) -> Result<()> {
        let real = self.repo.join(&self.directory);
        let edits = match open_below(&self.repo, Path::new(DIRECTORY), false) {
            Err(Errno::NOENT) => return Ok(()),
            other => other.map_err(|cause| cannot_use(&real, cause))?,
        };
        let [journal, marker] =
            [JOURNAL, DISCARDED].map(|end| fd_path(&edits).join(format!(".{}{end}", self.cell)));
        let marked = match fs::rename(journal, &marker) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => symlink("journal", &marker),
            other => other,
        };
        marked.context(|| format!("cannot remove {}", real.display()))?;
        finish_discarding(&edits, &self.cell)?;
        Ok(())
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
    pub(super) fn upper_path(&self, path: &Path) -> PathBuf {
        self.repo.join(&self.directory).join(path)
    }

    /// Whether what the cell has at `path` is covered, there or further up.
    pub(crate) fn hides(&self, path: &Path) -> bool {
        path.ancestors().any(|path| self.journal.contains(path))
    }

    /// Opens the layer's directory for `path`, without following any link on the way.
    pub(crate) fn directory(&self, path: &Path, create: bool) -> rustix::io::Result<OwnedFd> {
        open_below(&self.repo, &self.directory.join(path), create)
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
        let target = fd_path(&parent).join(entry.name());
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
                copy.persist(target)?;
                Ok(())
            }
        }
    }
}

/// Opens the directory `path` of the repository, without following any link on the way.
fn open_below(repo: &Path, path: &Path, create: bool) -> rustix::io::Result<OwnedFd> {
    let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let mut at = rustix::fs::open(repo, flags, Mode::empty())?;
    for name in path {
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

fn cannot_use(directory: &Path, cause: Errno) -> Error {
    let what = format!("cannot keep edits in {}", directory.display());
    if matches!(cause, Errno::NOTDIR | Errno::LOOP) {
        return Error::failure(format!("{what}: a symbolic link or a file is in the way"))
            .hint("remove it; edits are kept only in plain directories of the repository");
    }
    Error::io(what, cause)
}

/// Deletes the edits of `cell` if they are marked as discarded, and says whether they were.
/// `edits` is the directory that holds those of all cells.
fn finish_discarding(edits: &OwnedFd, cell: &CellName) -> Result<bool> {
    let marker = fd_path(edits).join(format!(".{cell}{DISCARDED}"));
    if marker.symlink_metadata().is_err() {
        return Ok(false);
    }
    remove_tree(&fd_path(edits).join(cell.as_str()))
        .and_then(|()| remove_tree(&marker))
        .map_err(|error| error.about(format!("{DIRECTORY}/{cell}")))?;
    Ok(true)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_discard_that_was_killed_is_finished_by_the_next_reader() {
        let repo = tempfile::tempdir().unwrap();
        let edits = repo.path().join(DIRECTORY);
        Layer::open(repo.path(), &"a".parse().unwrap()).unwrap();
        fs::write(edits.join("a/edited"), "").unwrap();
        fs::rename(edits.join(".a.covered"), edits.join(".a.discarded")).unwrap();
        assert!(Layer::all(repo.path()).unwrap().is_empty());
        assert_eq!(fs::read_dir(edits).unwrap().count(), 0);
    }

    #[test]
    fn no_link_is_followed_out_of_the_repository() {
        for linked in [".turnkey", ".turnkey/edits", ".turnkey/edits/a"] {
            let top = tempfile::tempdir().unwrap();
            let (repo, outside) = (top.path().join("repo"), top.path().join("outside"));
            let cell = "a".parse().unwrap();
            fs::create_dir(&repo).unwrap();
            let layer = Layer::open(&repo, &cell).unwrap();
            let precious = repo.join(DIRECTORY).join("a/precious");
            fs::write(&precious, "").unwrap();
            fs::rename(repo.join(linked), &outside).unwrap();
            symlink(&outside, repo.join(linked)).unwrap();
            let moved = outside.join(precious.strip_prefix(repo.join(linked)).unwrap());

            let refusal = Layer::open(&repo, &cell).err().unwrap().to_string();
            assert!(refusal.contains("symbolic link"), "{refusal}");
            let _ = layer.discard();
            assert!(
                Layer::all(&repo).unwrap().is_empty() && moved.exists(),
                "{linked}"
            );
        }
    }
}
