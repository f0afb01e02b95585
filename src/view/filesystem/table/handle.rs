//! A descriptor for a file on disk.

use std::ffi::{CStr, CString, OsStr};
use std::os::fd::{AsFd, BorrowedFd, FromRawFd, IntoRawFd, OwnedFd};
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::fs::{Mode, OFlags};
use rustix::io::{Errno, Result};

use crate::sys::proc;

/// An open file, directory or link.
pub(crate) struct Handle {
    fd: OwnedFd,
    pub(crate) access: Access,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Access {
    Path,
    Read,
    ReadWrite,
}

impl AsFd for Handle {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}

impl Handle {
    pub(crate) fn new(fd: OwnedFd, access: Access) -> Arc<Self> {
        Arc::new(Self { fd, access })
    }

    /// Opens `name` itself, even if it is a symbolic link.
    pub(crate) fn at(directory: impl AsFd, name: &OsStr) -> Result<Arc<Self>> {
        let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let fd = rustix::fs::openat(directory, name, flags, Mode::empty())?;
        Ok(Self::new(fd, Access::Path))
    }

    /// Leads to this very file, even if it is a link or has no name left.
    pub(crate) fn path(&self) -> PathBuf {
        proc::fd_path(&self.fd)
    }

    /// Opens the file for I/O.
    ///
    /// The kernel checked the mode when the caller opened it, and the mode may shut out the owner
    /// by now: `cp` creates a read-only copy and then writes to it. Then it is widened for a moment.
    pub(crate) fn reopen(&self, flags: OFlags) -> Result<OwnedFd> {
        static WIDENING: Mutex<()> = Mutex::new(());
        let flags = flags | OFlags::CLOEXEC;
        match rustix::fs::open(self.path(), flags, Mode::empty()) {
            Err(Errno::ACCESS) => {}
            opened => return opened,
        }
        let _alone = WIDENING.lock();
        let path = CString::new(self.path().into_os_string().into_vec()).or(Err(Errno::INVAL))?;
        let mode = Mode::from_raw_mode(rustix::fs::fstat(self)?.st_mode);
        open_widened(&path, mode, flags)
    }
}

/// Widens the mode, opens the file and restores the mode, all in a child process that shares our
/// memory and descriptors. So the mode is restored even if the daemon is killed half-way.
fn open_widened(path: &CStr, mode: Mode, flags: OFlags) -> Result<OwnedFd> {
    struct Job<'a> {
        path: &'a CStr,
        mode: Mode,
        flags: OFlags,
        result: Result<i32>,
    }

    extern "C" fn run(job: *mut libc::c_void) -> libc::c_int {
        // SAFETY: this is the `Job` below. Its owner is suspended until we exit, and if the owner
        // is killed, the memory lives on with us.
        let job = unsafe { &mut *job.cast::<Job<'_>>() };
        // A signal to the daemon's process group must not end us either.
        let _ = rustix::process::setpgid(None, None);
        if rustix::fs::chmod(job.path, job.mode | Mode::RUSR | Mode::WUSR).is_ok() {
            let opened = rustix::fs::open(job.path, job.flags, Mode::empty());
            let restored = rustix::fs::chmod(job.path, job.mode);
            job.result = restored.and(opened).map(IntoRawFd::into_raw_fd);
        }
        0
    }

    let mut job = Job {
        path,
        mode,
        flags,
        result: Err(Errno::ACCESS),
    };
    let mut stack = vec![0u128; 4096];
    let sharing = libc::CLONE_VM | libc::CLONE_FILES | libc::CLONE_VFORK;
    // SAFETY: the child has an aligned stack of its own and only makes system calls, which take no
    // lock and allocate nothing. `CLONE_VFORK` keeps `job` and `stack` alive and unused meanwhile.
    // It exits with no signal, so nobody else reaps it. The descriptor that it opened is in our
    // table, and has no other owner.
    unsafe {
        let top = stack.as_mut_ptr_range().end.cast();
        let child = libc::clone(run, top, sharing, (&raw mut job).cast());
        if child > 0 {
            while libc::waitpid(child, std::ptr::null_mut(), libc::__WALL) < 0
                && std::io::Error::last_os_error().raw_os_error() == Some(libc::EINTR)
            {}
        }
        job.result.map(|fd| OwnedFd::from_raw_fd(fd))
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn a_read_only_file_is_opened_for_writing_and_keeps_its_mode() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let mode = Mode::from_raw_mode(0o444);
        rustix::fs::fchmod(&file, mode).unwrap();
        let path = CString::new(proc::fd_path(&file).into_os_string().into_vec()).unwrap();
        let writer = open_widened(&path, mode, OFlags::WRONLY).unwrap();
        rustix::io::write(writer, b"x").unwrap();
        assert_eq!(std::fs::read(&file).unwrap(), b"x");
        let permissions = file.as_file().metadata().unwrap().permissions();
        assert_eq!(permissions.mode() & 0o777, 0o444);
    }
}
