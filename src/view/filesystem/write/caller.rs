//! Who a new file belongs to, when other users may write through the mount.

use rustix::io::{Errno, Result};
use rustix::process::{getegid, geteuid};
use rustix::thread::{capabilities, set_capabilities};

/// The user behind a request.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Caller {
    pub(crate) uid: u32,
    pub(crate) gid: u32,
}

/// Gives the thread its own file ownership back when dropped.
struct Borrowed(u32, u32);

impl Drop for Borrowed {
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
        let powers = capabilities(None)?;
        let _borrowed = Borrowed(uid, gid);
        own_files_as(self.uid, self.gid);
        // The kernel has checked the caller's rights, with groups that this thread does not have.
        set_capabilities(None, powers)?;
        create()
    }
}
