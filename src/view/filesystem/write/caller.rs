//! The process behind a request that changes something.

use std::fs;
use std::path::Path;

use rustix::io::{Errno, Result};
use rustix::process::{getegid, geteuid};
use rustix::thread::{capabilities, set_capabilities};

#[derive(Debug, Clone, Copy)]
pub(crate) struct Caller {
    pub(crate) pid: u32,
    pub(crate) uid: u32,
    pub(crate) gid: u32,
}

/// Gives the thread its own file ownership back when dropped.
struct OwnerGuard(u32, u32);

impl Drop for OwnerGuard {
    fn drop(&mut self) {
        own_files_as(self.0, self.1);
    }
}

fn own_files_as(uid: u32, gid: u32) {
    // SAFETY: both calls take plain numbers, and change only the calling thread.
    unsafe {
        libc::setfsgid(gid);
        libc::setfsuid(uid);
    }
}

impl Caller {
    /// Whether this is `git clean` in a checkout that holds the mount point. Git takes the mount for
    /// an untracked directory, and would delete a cell's edits or, in `root/`, the repository.
    pub(super) fn is_git_cleaning_around(self, mount_point: &Path) -> bool {
        let process = Path::new("/proc").join(self.pid.to_string());
        let Ok(command) = fs::read(process.join("cmdline")) else {
            return false;
        };
        let mut arguments = command.split(|&byte| byte == 0);
        let program = arguments.next().unwrap_or_default();
        // Git runs an alias or a `stash --all` as a `git clean` of its own, in the worktree's root.
        (program == b"git" || program.ends_with(b"/git"))
            && arguments.any(|argument| argument == b"clean")
            && fs::read_link(process.join("cwd"))
                .is_ok_and(|worktree| mount_point.starts_with(worktree))
    }

    /// Runs `create` so that what it makes belongs to the caller. Only root can do that for
    /// another user, so anyone else's daemon refuses them.
    pub(super) fn creating<T>(self, create: impl FnOnce() -> Result<T>) -> Result<T> {
        let (uid, gid) = (geteuid().as_raw(), getegid().as_raw());
        if self.uid == uid && (self.gid == gid || uid != 0) {
            return create();
        }
        if uid != 0 {
            return Err(Errno::ACCESS);
        }
        let privileges = capabilities(None)?;
        let _guard = OwnerGuard(uid, gid);
        own_files_as(self.uid, self.gid);
        // The kernel has checked the caller's rights, with groups that this thread does not have.
        set_capabilities(None, privileges)?;
        create()
    }
}
