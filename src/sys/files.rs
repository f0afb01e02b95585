//! Opens, copies and removes files and trees that somebody else may have made.

use std::fs::{self, File, Metadata, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt, symlink};
use std::path::Path;

use super::walk::Walk;
use crate::error::{Context, Result};

/// Opens a regular file for reading. A FIFO or device in its place is an error, not a hang.
pub(crate) fn open_regular(path: &Path) -> io::Result<(File, Metadata)> {
    let file = File::options()
        .read(true)
        .custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY)
        .open(path)?;
    let metadata = file.metadata()?;
    if !metadata.is_file() {
        let message = "it is not a regular file";
        return Err(io::Error::new(ErrorKind::InvalidInput, message));
    }
    Ok((file, metadata))
}

/// Makes at `to` an entry like the one at `from`: an empty directory, the same link, or a copy of
/// the file with its permissions. Sockets, FIFOs and devices are left out.
pub(crate) fn copy_entry(from: &Path, file_type: fs::FileType, to: &Path) -> io::Result<()> {
    if file_type.is_dir() {
        fs::create_dir(to)?;
    } else if file_type.is_symlink() {
        symlink(fs::read_link(from)?, to)?;
    } else if file_type.is_file() {
        fs::copy(from, to)?;
    }
    Ok(())
}

/// Removes the file, link or tree at `path` if there is one, even if its directories are
/// read-only. No link is followed.
pub(crate) fn remove_tree(path: &Path) -> Result<()> {
    let cannot_remove = || format!("cannot remove {}", path.display());
    let metadata = match path.symlink_metadata() {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            return Ok(());
        }
        other => other.context(cannot_remove)?,
    };
    if !metadata.is_dir() {
        return fs::remove_file(path).context(cannot_remove);
    }
    if fs::remove_dir_all(path).is_ok() {
        return Ok(());
    }
    let make_writable = |directory: &Path| {
        fs::set_permissions(directory, Permissions::from_mode(0o700)).context(cannot_remove)
    };
    make_writable(path)?;
    for entry in Walk::new(path) {
        let entry = entry?;
        if entry.file_type.is_dir() {
            make_writable(&entry.path)?;
        }
    }
    fs::remove_dir_all(path).context(cannot_remove)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_read_only_tree_is_removed_and_the_target_of_its_link_is_not() {
        let top = tempfile::tempdir().unwrap();
        let (tree, kept) = (top.path().join("tree"), top.path().join("kept/file"));
        fs::create_dir_all(tree.join("a/b")).unwrap();
        fs::create_dir_all(&kept).unwrap();
        symlink("../../kept", tree.join("a/link")).unwrap();
        fs::set_permissions(tree.join("a"), Permissions::from_mode(0o000)).unwrap();
        remove_tree(&tree).unwrap();
        assert!(!tree.exists() && kept.exists());
        remove_tree(&tree).unwrap();
    }
}
