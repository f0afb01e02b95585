//! The view's notifications, sent through `fuser`.

use std::ffi::OsStr;
use std::io;
use std::os::fd::OwnedFd;
use std::path::Path;

use fuser::{INodeNo, Notifier};
use rustix::fs::ResolveFlags;

use super::performer::{Performer, Stage};
use super::session::Session;
use super::table;
use crate::error::Result;
use crate::view::filesystem::{Act, Ino, Kernel, NameDrop};

pub(super) struct Connection {
    notifier: Notifier,
    stage: Stage,
    performer: Performer,
}

impl Connection {
    pub(super) fn new(session: &Session, point: &Path) -> Result<Self> {
        let stage = Stage {
            point: point.to_owned(),
            device: session.device(),
        };
        Ok(Self {
            notifier: session.notifier(),
            performer: Performer::start(stage.clone())?,
            stage,
        })
    }
}

/// A notification fails when the mount is gone, or the kernel no longer has what it is about.
fn sent(result: io::Result<()>) {
    if let Err(error) = result {
        tracing::trace!("a notification was not taken: {error}");
    }
}

impl Kernel for Connection {
    fn drop_attributes(&self, ino: Ino) {
        sent(self.notifier.inval_inode(INodeNo(ino), -1, 0));
    }

    fn drop_content(&self, ino: Ino) {
        sent(self.notifier.inval_inode(INodeNo(ino), 0, 0));
    }

    fn drop_name(&self, parent: Ino, name: &OsStr, how: NameDrop) {
        let (notifier, parent) = (&self.notifier, INodeNo(parent));
        sent(match how {
            // Linux has had this since 6.2.
            NameDrop::Expire => notifier
                .expire_entry(parent, name)
                .or_else(|_| notifier.inval_entry(parent, name)),
            NameDrop::Invalidate => notifier.inval_entry(parent, name),
            NameDrop::Delete(child) => notifier.delete(parent, INodeNo(child), name),
        });
    }

    fn store(&self, ino: Ino, data: &[u8]) {
        sent(self.notifier.store(INodeNo(ino), 0, data));
    }

    fn open_directory(&self, path: &Path) -> rustix::io::Result<OwnedFd> {
        self.stage.open(path, ResolveFlags::CACHED)
    }

    fn perform(&self, act: Act) -> rustix::io::Result<()> {
        self.performer.perform(act)
    }

    fn is_own(&self, pid: u32) -> bool {
        pid == self.performer.thread_id()
    }

    fn is_view(&self, device: (u32, u32)) -> bool {
        table::turnkey_mounts()
            .iter()
            .any(|mounted| mounted.device == device)
    }
}
