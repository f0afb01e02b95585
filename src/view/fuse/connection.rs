//! The view's notifications, sent through `fuser`.

use std::ffi::OsStr;
use std::io;
use std::os::fd::OwnedFd;
use std::path::Path;

use fuser::{INodeNo, Notifier};
use rustix::fs::ResolveFlags;

use super::session::Session;
use super::syscall_thread::{OwnMount, SyscallThread};
use super::workers::has_idle_processor;
use crate::error::Result;
use crate::sys::mounts;
use crate::view::filesystem::{Ino, Kernel, NameDrop, Syscall};

pub(super) struct Connection {
    notifier: Notifier,
    mount: OwnMount,
    syscalls: SyscallThread,
    listings: SyscallThread,
}

impl Connection {
    pub(super) fn new(session: &Session, point: &Path) -> Result<Self> {
        let mount = OwnMount {
            point: point.to_owned(),
            device: session.device(),
        };
        Ok(Self {
            notifier: session.notifier(),
            syscalls: SyscallThread::start(mount.clone())?,
            listings: SyscallThread::start(mount.clone())?,
            mount,
        })
    }
}

/// A notification fails when the mount is gone, or the kernel no longer has what it is about.
fn log_failure(result: io::Result<()>) {
    if let Err(error) = result {
        tracing::trace!("a notification was not taken: {error}");
    }
}

impl Kernel for Connection {
    fn drop_attributes(&self, ino: Ino) {
        log_failure(self.notifier.inval_inode(INodeNo(ino), -1, 0));
    }

    fn drop_content(&self, ino: Ino) {
        log_failure(self.notifier.inval_inode(INodeNo(ino), 0, 0));
    }

    fn drop_name(&self, parent: Ino, name: &OsStr, how: NameDrop) {
        let (notifier, parent) = (&self.notifier, INodeNo(parent));
        log_failure(match how {
            // Linux has had this since 6.2.
            NameDrop::Expire => notifier
                .expire_entry(parent, name)
                .or_else(|_| notifier.inval_entry(parent, name)),
            NameDrop::Invalidate => notifier.inval_entry(parent, name),
            NameDrop::Delete(child) => notifier.delete(parent, INodeNo(child), name),
        });
    }

    fn store(&self, ino: Ino, data: &[u8]) {
        log_failure(self.notifier.store(INodeNo(ino), 0, data));
    }

    fn open_directory(&self, path: &Path) -> rustix::io::Result<OwnedFd> {
        self.mount.open(path, ResolveFlags::CACHED)
    }

    fn make_syscall(&self, call: Syscall) -> rustix::io::Result<()> {
        self.syscalls.make(call)
    }

    fn is_syscall_thread(&self, pid: u32) -> bool {
        pid == self.syscalls.thread_id()
    }

    fn list_directory(&self, path: &Path) -> rustix::io::Result<()> {
        self.listings.make(Syscall::List(path.to_owned()))
    }

    fn is_listing_thread(&self, pid: u32) -> bool {
        pid == self.listings.thread_id()
    }

    fn has_idle_processor(&self) -> bool {
        has_idle_processor()
    }

    fn is_view(&self, device: (u32, u32)) -> bool {
        mounts::turnkey_mounts()
            .iter()
            .any(|mounted| mounted.device == device)
    }
}
