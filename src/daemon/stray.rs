//! Files that were written to a mount point while nothing was mounted there.
//!
//! A tool that outlives the daemon makes its directories again by their absolute paths. The next
//! mount must neither refuse the mount point nor hide those files.

use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{CWD, RenameFlags, renameat_with};
use serde::{Deserialize, Serialize};

use crate::error::{Context, Result};
use crate::sys::{dirs, versioned};
use crate::view::Placement;

const VERSION: u32 = 1;

/// The mark that a directory has served as a mount point.
#[derive(PartialEq, Serialize, Deserialize)]
struct Mark {
    /// The [key](dirs::key) of the repository that was mounted.
    repo: String,
    /// Tells the directory from one that the user makes at the same path later. In place the path
    /// is enough, since the configuration reserves it.
    directory: Option<(u64, Option<std::time::SystemTime>)>,
}

impl Mark {
    fn of(repo: &Path, placement: &Placement) -> Self {
        let metadata = fs::metadata(&placement.point)
            .ok()
            .filter(|_| !placement.in_place);
        Self {
            repo: dirs::key(repo),
            directory: metadata.map(|metadata| (metadata.ino(), metadata.created().ok())),
        }
    }
}

fn mark_path(point: &Path) -> Result<PathBuf> {
    Ok(dirs::data_path()?
        .join("mount-points")
        .join(dirs::key(point)))
}

fn is_marked(repo: &Path, placement: &Placement) -> Result<bool> {
    let stored = versioned::read_json(&mark_path(&placement.point)?, VERSION);
    Ok(stored.ok().flatten() == Some(Mark::of(repo, placement)))
}

/// Notes that this empty directory is about to be mounted on.
pub(super) fn mark(repo: &Path, placement: &Placement) -> Result<()> {
    if is_marked(repo, placement)? {
        return Ok(());
    }
    let path = mark_path(&placement.point)?;
    dirs::create_private(&path.with_file_name(""))?;
    versioned::write_json(&path, VERSION, &Mark::of(repo, placement))
}

/// Empties a former mount point of `repo`, and leaves any other directory as it is.
///
/// What was written under `root/` was meant for the repository, and moves there unless the name is
/// taken. All else is set aside next to the mount point.
pub(super) fn rescue(repo: &Path, placement: &Placement) -> Result<()> {
    let point = &placement.point;
    if is_empty(point) || !is_marked(repo, placement)? {
        return Ok(());
    }
    let shown = point.display();
    if !placement.in_place && move_new_files(&placement.sources(repo), repo) > 0 {
        tracing::warn!(
            "moved what was written to {shown}/root while it was not mounted into {}",
            repo.display()
        );
    }
    if is_empty(point) {
        return Ok(());
    }
    let aside = set_aside(point).context(|| format!("cannot move the files in {shown} away"))?;
    tracing::warn!(
        "something wrote to {shown} while it was not mounted; those files are now in {}",
        aside.display()
    );
    Ok(())
}

fn is_empty(directory: &Path) -> bool {
    fs::read_dir(directory).map_or(true, |mut entries| entries.next().is_none())
}

/// Merges one directory into another without replacing anything, and counts what moved.
fn move_new_files(from: &Path, to: &Path) -> usize {
    let is_directory = |path: &Path| path.symlink_metadata().is_ok_and(|found| found.is_dir());
    if !is_directory(from) || !is_directory(to) {
        return 0;
    }
    let mut moved = 0;
    for entry in fs::read_dir(from).into_iter().flatten().flatten() {
        let (source, target) = (entry.path(), to.join(entry.file_name()));
        // Half of a Git operation would do more harm in the repository than beside it.
        if entry.file_name() == ".git" {
            continue;
        }
        moved += match renameat_with(CWD, &source, CWD, &target, RenameFlags::NOREPLACE) {
            Ok(()) => 1,
            Err(_) => move_new_files(&source, &target),
        };
    }
    // Whatever could not move keeps the directory, and is set aside with it.
    let _ = fs::remove_dir(from);
    moved
}

fn set_aside(point: &Path) -> io::Result<PathBuf> {
    let mut number = 1;
    loop {
        let mut aside = point.as_os_str().to_owned();
        aside.push(format!(".stray-{number}"));
        let aside = PathBuf::from(aside);
        if aside.symlink_metadata().is_err() {
            return fs::rename(point, &aside).map(|()| aside);
        }
        number += 1;
    }
}
