//! What the view asks of the kernel that caches it.

use std::ffi::OsStr;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use rustix::io::Result;

use super::attr::Ino;

pub(crate) trait Kernel: Send + Sync {
    /// Makes the kernel ask for the attributes again. It never waits.
    fn drop_attributes(&self, ino: Ino);

    /// The same, and drops a file's pages or a directory's listing. It waits for reads that are
    /// under way.
    fn drop_content(&self, ino: Ino);

    /// Takes the parent's lock, so it also waits until the kernel has taken in every answer that
    /// was given to a lookup there.
    fn drop_name(&self, parent: Ino, name: &OsStr, how: NameDrop);

    /// Puts a whole file into the page cache. It waits for reads that are under way.
    fn store(&self, ino: Ino, data: &[u8]);

    /// Opens a directory of the mount, if that takes no request.
    fn open_directory(&self, path: &Path) -> Result<OwnedFd>;

    /// Makes a system call on the mount, on the thread for which
    /// [`Kernel::is_syscall_thread`] holds.
    fn make_syscall(&self, call: Syscall) -> Result<()>;

    fn is_syscall_thread(&self, pid: u32) -> bool;

    /// Lists a directory of the mount, as any program would, on the thread for which
    /// [`Kernel::is_listing_thread`] holds.
    fn list_directory(&self, path: &Path) -> Result<()>;

    fn is_listing_thread(&self, pid: u32) -> bool;

    /// Whether work could be done now without taking a processor from anyone.
    fn has_idle_processor(&self) -> bool;

    /// Whether this device is that of a turnkey mount.
    fn is_view(&self, device: (u32, u32)) -> bool;
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum NameDrop {
    /// Look it up again before its next use. If it is the same, nothing is lost.
    Expire,
    /// Forget it now.
    Invalidate,
    /// Forget it, and tell the watchers of this file that it is gone.
    Delete(Ino),
}

/// A system call whose only purpose is the event that it raises, or the lookup that it causes.
/// Paths start at the top of the view.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Syscall {
    Create { path: PathBuf, is_directory: bool },
    Delete { path: PathBuf, is_directory: bool },
    Rename(PathBuf, PathBuf),
    Modify(PathBuf),
    ChangeAttributes(PathBuf),
    Visit(PathBuf),
    List(PathBuf),
}
