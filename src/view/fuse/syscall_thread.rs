//! A thread that makes system calls on the daemon's own mount.
//!
//! It has a descriptor table of its own. Were it to share the daemon's, SIGKILL could leave it
//! waiting for an answer for ever, with `/dev/fuse` held open and the whole mount hung. The table
//! starts empty: a copy of stderr would keep open the pipe of whoever ran `mount --detach`.

use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver, Sender};

use parking_lot::Mutex;
use rustix::fs::{
    AtFlags, CWD, FileType, Mode, OFlags, RawDir, ResolveFlags, StatxFlags, Timespec, Timestamps,
    UTIME_NOW, UTIME_OMIT,
};
use rustix::io::{Errno, Result};

use crate::error::Context;
use crate::view::filesystem::Syscall;

pub(super) struct SyscallThread {
    thread_id: u32,
    channel: Mutex<(Sender<Syscall>, Receiver<Result<()>>)>,
}

/// The daemon's own mount, from the outside.
#[derive(Clone)]
pub(super) struct OwnMount {
    pub(super) point: PathBuf,
    pub(super) device: (u32, u32),
}

impl SyscallThread {
    pub(super) fn start(mount: OwnMount) -> crate::error::Result<Self> {
        let (calls, to_make) = mpsc::channel();
        let (finished, results) = mpsc::channel();
        let (started, thread_id) = mpsc::channel();
        let run = move || {
            // SAFETY: this closes only the thread's own copies, and the thread owns no descriptor
            // and nothing that holds one. Where it fails, the table simply stays shared.
            unsafe {
                libc::syscall(
                    libc::SYS_close_range,
                    0,
                    u32::MAX,
                    libc::CLOSE_RANGE_UNSHARE,
                )
            };
            let _ = started.send(
                rustix::thread::gettid()
                    .as_raw_nonzero()
                    .get()
                    .unsigned_abs(),
            );
            for call in to_make {
                let _ = finished.send(mount.make(&call));
            }
        };
        let cannot = || "cannot start a thread";
        std::thread::Builder::new()
            .name("syscalls".into())
            .spawn(run)
            .context(cannot)?;
        let thread_id = thread_id
            .recv()
            .map_err(std::io::Error::other)
            .context(cannot)?;
        Ok(Self {
            thread_id,
            channel: Mutex::new((calls, results)),
        })
    }

    pub(super) fn thread_id(&self) -> u32 {
        self.thread_id
    }

    pub(super) fn make(&self, call: Syscall) -> Result<()> {
        let (calls, results) = &*self.channel.lock();
        calls.send(call).or(Err(Errno::PIPE))?;
        results.recv().or(Err(Errno::PIPE))?
    }
}

impl OwnMount {
    fn make(&self, call: &Syscall) -> Result<()> {
        let touch = |path: &Path, accessed| {
            let time = |tv_nsec| Timespec { tv_sec: 0, tv_nsec };
            let times = Timestamps {
                last_access: time(accessed),
                last_modification: time(UTIME_NOW),
            };
            let (directory, name) = self.split(path)?;
            rustix::fs::utimensat(directory, name, &times, AtFlags::SYMLINK_NOFOLLOW)
        };
        match call {
            Syscall::Create { path, is_directory } => {
                let (directory, name) = self.split(path)?;
                if *is_directory {
                    rustix::fs::mkdirat(directory, name, Mode::empty())
                } else {
                    rustix::fs::mknodat(directory, name, FileType::RegularFile, Mode::empty(), 0)
                }
            }
            Syscall::Delete { path, is_directory } => {
                let (directory, name) = self.split(path)?;
                let flags = if *is_directory {
                    AtFlags::REMOVEDIR
                } else {
                    AtFlags::empty()
                };
                rustix::fs::unlinkat(directory, name, flags)
            }
            Syscall::Rename(from, to) => {
                let (source, old_name) = self.split(from)?;
                let (target, new_name) = self.split(to)?;
                rustix::fs::renameat(source, old_name, target, new_name)
            }
            // Setting the mtime alone counts as a write, and setting both times as a change of
            // attributes.
            Syscall::Modify(path) => touch(path, UTIME_OMIT),
            Syscall::ChangeAttributes(path) => touch(path, UTIME_NOW),
            Syscall::List(path) => self.list(path),
            Syscall::Visit(path) => self.open(path, ResolveFlags::empty()).map(drop),
        }
    }

    fn list(&self, path: &Path) -> Result<()> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let found = self.open(path, ResolveFlags::empty())?;
        let directory = rustix::fs::openat(found, c".", flags, Mode::empty())?;
        let mut buffer = [MaybeUninit::uninit(); 32 << 10];
        let mut entries = RawDir::new(&directory, &mut buffer);
        while let Some(entry) = entries.next() {
            entry?;
        }
        Ok(())
    }

    fn split<'a>(&self, path: &'a Path) -> Result<(OwnedFd, &'a std::ffi::OsStr)> {
        let (parent, name) = path.parent().zip(path.file_name()).ok_or(Errno::INVAL)?;
        Ok((self.open(parent, ResolveFlags::empty())?, name))
    }

    /// Anywhere but on our own mount, a call would really happen. So this makes sure of the mount,
    /// and does not leave it. A descriptor that was kept would make the mount busy.
    pub(super) fn open(&self, path: &Path, how: ResolveFlags) -> Result<OwnedFd> {
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let top = rustix::fs::openat(CWD, &self.point, flags, Mode::empty())?;
        let found = rustix::fs::statx(
            &top,
            c"",
            AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC,
            StatxFlags::empty(),
        )?;
        if (found.stx_dev_major, found.stx_dev_minor) != self.device {
            return Err(Errno::XDEV);
        }
        if path.as_os_str().is_empty() {
            return Ok(top);
        }
        let inside = ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS | ResolveFlags::NO_XDEV;
        rustix::fs::openat2(top, path, flags, Mode::empty(), inside | how)
    }
}
