//! Reads inotify's events, and keeps those that the view did not cause itself.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use rustix::event::{EventfdFlags, PollFd, PollFlags, eventfd, poll};
use rustix::io::Result;

use super::event::Event;
use super::expected::ExpectedEvents;
use super::reconciler::Reconciler;
use super::rescanner::Rescanner;
use crate::sys::inotify::{self, Inotify, ReadFlags};
use crate::view::filesystem::attr::Ino;
use crate::view::filesystem::kernel::NameDrop;
use crate::view::filesystem::stat::Stat;
use crate::view::filesystem::table::Link;

/// The pause after each batch. It keeps the view's own writes from waking the thread for each.
const PAUSE: Duration = Duration::from_millis(10);

pub(crate) struct RepoWatcher {
    /// `None` if there are no sources to watch, or this user has no inotify instance left.
    inotify: Option<Arc<Inotify>>,
    expected: Arc<ExpectedEvents>,
    reconciler: Arc<Reconciler>,
    rescanner: Arc<Rescanner>,
    stop: OwnedFd,
    /// When the queue was last found empty. Held while a batch is dealt with.
    drained_at: Mutex<SystemTime>,
}

/// What was in the queue, less the view's own events.
#[derive(Default)]
struct Batch {
    events: Vec<Event>,
    to_expire: Vec<Link>,
    has_overflowed: bool,
}

impl RepoWatcher {
    pub(crate) fn new(
        inotify: Option<Arc<Inotify>>,
        expected: Arc<ExpectedEvents>,
        reconciler: Arc<Reconciler>,
        rescanner: Arc<Rescanner>,
    ) -> Result<Self> {
        Ok(Self {
            inotify,
            expected,
            reconciler,
            rescanner,
            stop: eventfd(0, EventfdFlags::CLOEXEC)?,
            drained_at: Mutex::new(SystemTime::now()),
        })
    }

    /// Follows the repository until [`Self::stop`].
    pub(crate) fn run(&self) {
        let Some(inotify) = &self.inotify else {
            return;
        };
        loop {
            let fds = [inotify.as_fd(), self.stop.as_fd()];
            let mut ready = fds.map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN));
            if poll(&mut ready, None).is_ok() && !ready[1].revents().is_empty() {
                return;
            }
            self.catch_up();
            std::thread::sleep(PAUSE);
            self.reconciler.events.wait_for_room();
        }
    }

    pub(crate) fn stop(&self) {
        // The counter cannot overflow, and nothing else makes this fail.
        let _ = rustix::io::write(&self.stop, &1u64.to_ne_bytes());
    }

    /// Deals with every event that has been queued so far.
    pub(crate) fn catch_up(&self) {
        let Reconciler { table, kernel, .. } = &*self.reconciler;
        let mut drained_at = self.drained_at.lock();
        let since = std::mem::replace(&mut *drained_at, SystemTime::now());
        // The events that explain these are in this batch, so afterwards they are of no use.
        let explained: Vec<_> = table.lock().former_owners.keys().cloned().collect();
        let batch = self.read_batch();
        self.reconciler.reconcile(&batch.events);
        for link in &explained {
            table.lock().former_owners.remove(link);
        }
        for link in &batch.to_expire {
            kernel.invalidate_name(link.parent, &link.name, NameDrop::Expire);
            kernel.drop_content(link.parent);
        }
        self.rescanner.check_top_level();
        if batch.has_overflowed {
            tracing::debug!("inotify overflowed; comparing everything that the kernel knows");
            self.rescanner.rescan(since, |_, _| false);
        }
    }

    fn read_batch(&self) -> Batch {
        let Reconciler { table, kernel, .. } = &*self.reconciler;
        let (mut own, _pause) = self.expected.take();
        let mut batch = Batch::default();
        for raw in self
            .inotify
            .as_deref()
            .map(read_whole_renames)
            .unwrap_or_default()
        {
            batch.has_overflowed |= raw.flags.contains(ReadFlags::QUEUE_OVERFLOW);
            let Some(parent) = table.lock().watches.node(raw.watch) else {
                continue;
            };
            let Some(name) = raw.name else {
                kernel.drop_attributes(parent);
                continue;
            };
            let event = Event {
                link: Link::new(parent, &name),
                flags: raw.flags,
                cookie: raw.cookie,
            };
            let is_own = match event.name_change() {
                Some(change) => own.take_name_change(&event.link, change),
                None => own.is_own_modification(&event.link, |ino| self.is_accounted_for(ino)),
            };
            if !is_own {
                batch.events.push(event);
            }
        }
        for link in own.to_check {
            batch.events.push(Event::inferred(link, ReadFlags::MODIFY));
        }
        batch.to_expire = own.to_expire;
        batch
    }

    /// Whether the file is as the view's own operations left it, or is gone.
    fn is_accounted_for(&self, ino: Ino) -> bool {
        let Reconciler { table, disk, .. } = &*self.reconciler;
        let now = disk.descriptors.handle(ino).and_then(Stat::of);
        now.map_or(true, |now| table.lock().is_current(ino, &now))
    }
}

/// The two halves of a rename are queued one after the other, so this waits a moment for a second.
fn read_whole_renames(inotify: &Inotify) -> Vec<inotify::Event> {
    let mut events = inotify.read_events();
    while events
        .last()
        .is_some_and(|last| last.flags.contains(ReadFlags::MOVED_FROM))
        && events.len() <= inotify::max_queued_events()
    {
        let mut ready = [PollFd::new(inotify, PollFlags::IN)];
        if poll(&mut ready, PAUSE.try_into().ok().as_ref()) != Ok(1) {
            break;
        }
        events.extend(inotify.read_events());
    }
    events
}
