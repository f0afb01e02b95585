//! Follows changes that are made in the repository itself, beside the view.
//!
//! Each directory that the kernel knows has an inotify watch. An event says only where to look:
//! the table and the kernel are then brought in line with what is on disk.

mod ledger;
mod reconcile;
mod rescan;
mod watches;

use std::ffi::OsStr;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use rustix::event::{EventfdFlags, PollFd, PollFlags, eventfd, poll};
use rustix::fs::inotify::{self, CreateFlags, ReadFlags};
use rustix::io::{Errno, Result};

pub(super) use ledger::{Entry, Ledger, Turn};
pub(super) use watches::Watches;

use super::table::{Link, Name};
use super::{Stat, View};

/// The pause after each batch. It keeps the view's own writes from waking this thread for each.
const PAUSE: Duration = Duration::from_millis(10);

pub(super) struct Follower {
    /// `None` if this user has no inotify instance left.
    inotify: Option<Arc<OwnedFd>>,
    stop: OwnedFd,
    /// When the queue was last found empty. Held while a batch is dealt with.
    drained: Mutex<SystemTime>,
}

/// Something that happened to one name.
struct Event {
    link: Link,
    flags: ReadFlags,
    /// The same in both halves of a rename.
    cookie: u32,
}

impl Event {
    fn turn(&self) -> Option<Turn> {
        if self
            .flags
            .intersects(ReadFlags::CREATE | ReadFlags::MOVED_TO)
        {
            return Some(Turn::Arrived);
        }
        let left = self
            .flags
            .intersects(ReadFlags::DELETE | ReadFlags::MOVED_FROM);
        left.then_some(Turn::Left)
    }
}

impl Follower {
    pub(super) fn new() -> Result<Self> {
        let inotify = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK);
        Ok(Self {
            inotify: inotify.ok().map(Arc::new),
            stop: eventfd(0, EventfdFlags::CLOEXEC)?,
            drained: Mutex::new(SystemTime::now()),
        })
    }

    pub(super) fn watches(&self) -> Watches {
        Watches::new(self.inotify.clone())
    }

    pub(super) fn stop(&self) {
        // The counter cannot overflow, and nothing else makes this fail.
        let _ = rustix::io::write(&self.stop, &1u64.to_ne_bytes());
    }

    fn read(&self) -> Vec<(i32, ReadFlags, u32, Option<Name>)> {
        let mut events = Vec::new();
        let Some(inotify) = &self.inotify else {
            return events;
        };
        let mut buffer = [MaybeUninit::uninit(); 16 << 10];
        let mut reader = inotify::Reader::new(inotify, &mut buffer);
        let is_half_a_rename = |last: Option<&(_, ReadFlags, _, _)>| {
            last.is_some_and(|event| event.1.contains(ReadFlags::MOVED_FROM))
        };
        // The kernel's queue holds no more, so whatever is left came after this began.
        while events.len() <= Watches::queue_limit() {
            match reader.next() {
                Ok(event) => {
                    let name = event
                        .file_name()
                        .map(|name| OsStr::from_bytes(name.to_bytes()).into());
                    events.push((event.wd(), event.events(), event.cookie(), name));
                }
                Err(Errno::INTR) => {}
                Err(_) if is_half_a_rename(events.last()) && gets_more(inotify) => {}
                Err(_) => return events,
            }
        }
        // Reading on would keep writers waiting, and stopping loses what is in the buffer.
        events.push((-1, ReadFlags::QUEUE_OVERFLOW, 0, None));
        events
    }
}

/// Waits a moment for another event. The two halves of a rename are queued one after the other.
fn gets_more(inotify: &OwnedFd) -> bool {
    let mut ready = [PollFd::new(inotify, PollFlags::IN)];
    poll(&mut ready, PAUSE.try_into().ok().as_ref()) == Ok(1)
}

impl View {
    pub(super) fn follow(&self) {
        let Some(inotify) = &self.follower.inotify else {
            return;
        };
        loop {
            let mut ready =
                [&**inotify, &self.follower.stop].map(|fd| PollFd::new(fd, PollFlags::IN));
            if poll(&mut ready, None).is_ok() && !ready[1].revents().is_empty() {
                return;
            }
            self.catch_up();
            std::thread::sleep(PAUSE);
        }
    }

    /// Deals with every event that has been queued so far.
    pub(super) fn catch_up(&self) {
        let mut drained = self.follower.drained.lock();
        let since = std::mem::replace(&mut *drained, SystemTime::now());
        let (events, overflowed) = self.foreign_events();
        self.reconcile(&events);
        self.check_anchors();
        if overflowed {
            tracing::debug!("inotify overflowed; comparing everything that the kernel knows");
            self.rescan(since, |_, _| false);
        }
    }

    /// The queued events, less those that the view's own operations caused.
    fn foreign_events(&self) -> (Vec<Event>, bool) {
        let mut own = self.ledger.close();
        let mut events = Vec::new();
        let mut overflowed = false;
        for (watch, flags, cookie, name) in self.follower.read() {
            overflowed |= flags.contains(ReadFlags::QUEUE_OVERFLOW);
            let Some(parent) = self.table.lock().watches.node(watch) else {
                continue;
            };
            let Some(name) = name else {
                self.kernel().drop_attributes(parent);
                continue;
            };
            let event = Event {
                link: Link { parent, name },
                flags,
                cookie,
            };
            let is_own = match event.turn() {
                Some(turn) => own.take_turn(&event.link, turn),
                None => own.touched(&event.link, |ino| {
                    // A directory's version also moves with what is in it, so it says nothing.
                    self.handle(ino).and_then(Stat::of).map_or(true, |now| {
                        now.is_directory() || self.table.lock().version(ino) == Some(now.version())
                    })
                }),
            };
            if !is_own {
                events.push(event);
            }
        }
        events.extend(own.take_outdated().into_iter().map(|link| Event {
            link,
            flags: ReadFlags::MODIFY,
            cookie: 0,
        }));
        (events, overflowed)
    }
}
