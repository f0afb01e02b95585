//! An inotify instance that never blocks. To wait for events, poll its descriptor.

use std::ffi::{OsStr, OsString};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::LazyLock;

use rustix::fs::inotify::{self, CreateFlags};
pub(crate) use rustix::fs::inotify::{ReadFlags, WatchFlags};
use rustix::io::Errno;

use super::proc;

/// Identifies a watch within its instance. Two paths of one inode share it.
pub(crate) type WatchId = i32;

#[derive(Debug)]
pub(crate) struct Inotify(OwnedFd);

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Event {
    /// -1 for [`ReadFlags::QUEUE_OVERFLOW`].
    pub(crate) watch: WatchId,
    pub(crate) flags: ReadFlags,
    /// The same for the two halves of a rename.
    pub(crate) cookie: u32,
    /// The entry of the watched directory, or `None` for the directory itself.
    pub(crate) name: Option<OsString>,
}

impl Inotify {
    /// Fails with `EMFILE` if the user has no instance left.
    pub(crate) fn new() -> Result<Self, Errno> {
        inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).map(Self)
    }

    /// Fails with `ENOSPC` if the user has no watch left.
    pub(crate) fn add_watch(&self, path: &Path, events: WatchFlags) -> Result<WatchId, Errno> {
        inotify::add_watch(&self.0, path, events)
    }

    pub(crate) fn remove_watch(&self, watch: WatchId) {
        // It fails only if the directory is gone, and then the kernel has removed the watch.
        let _ = inotify::remove_watch(&self.0, watch);
    }

    /// Takes every event that was queued before the call.
    ///
    /// Writers that never stop cannot keep it reading: after as many events as the kernel's queue
    /// holds, it ends the list with [`ReadFlags::QUEUE_OVERFLOW`], as the kernel would.
    pub(crate) fn read_events(&self) -> Vec<Event> {
        let mut buffer = [MaybeUninit::uninit(); 16 << 10];
        let mut reader = inotify::Reader::new(&self.0, &mut buffer);
        let mut events = Vec::new();
        while events.len() <= max_queued_events() {
            let event = match reader.next() {
                Ok(event) => event,
                Err(Errno::INTR) => continue,
                Err(_) => return events,
            };
            let name = event.file_name();
            events.push(Event {
                watch: event.wd(),
                flags: event.events(),
                cookie: event.cookie(),
                name: name.map(|name| OsStr::from_bytes(name.to_bytes()).to_owned()),
            });
        }
        events.push(Event {
            watch: -1,
            flags: ReadFlags::QUEUE_OVERFLOW,
            cookie: 0,
            name: None,
        });
        events
    }
}

impl AsFd for Inotify {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// How many watches all of the user's programs may have together.
pub(crate) fn max_user_watches() -> Option<usize> {
    proc::sysctl("fs/inotify/max_user_watches")?.parse().ok()
}

/// How many events the kernel queues for one instance before it reports an overflow.
pub(crate) fn max_queued_events() -> usize {
    static LIMIT: LazyLock<usize> = LazyLock::new(|| {
        let setting = proc::sysctl("fs/inotify/max_queued_events");
        setting.and_then(|text| text.parse().ok()).unwrap_or(16_384)
    });
    *LIMIT
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_event_can_be_read_as_soon_as_its_cause_has_returned() {
        let directory = tempfile::tempdir().unwrap();
        let inotify = Inotify::new().unwrap();
        let watch = inotify.add_watch(directory.path(), WatchFlags::CREATE);
        std::fs::write(directory.path().join("new"), "").unwrap();
        let expected = Event {
            watch: watch.unwrap(),
            flags: ReadFlags::CREATE,
            cookie: 0,
            name: Some("new".into()),
        };
        assert_eq!(inotify.read_events(), [expected]);
        assert_eq!(inotify.read_events(), []);
    }
}
