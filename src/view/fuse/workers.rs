//! Keeps a run of requests on one thread, and that thread awake.
//!
//! Most of a round trip is the time that a sleeping thread and an idle processor take to wake,
//! above all in a virtual machine, and the kernel hands each request to the thread that has slept
//! longest. So while requests come in quick succession, the spare threads stay away from the
//! device, and come back as soon as requests queue up, take long, or stop. The last one polls the
//! device for a moment before it sleeps, if nothing else wants its processor.

use std::fs::File;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{LazyLock, OnceLock};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

/// Requests that are closer than this make a run. It is also how often a spare thread looks, and
/// so the longest that a request waits behind a slow one.
const GAP: Duration = Duration::from_millis(1);
/// How long the last thread polls.
const SPIN: Duration = Duration::from_micros(300);

/// The threads that answer one mount.
#[derive(Default)]
pub(crate) struct Workers {
    device: OnceLock<OwnedFd>,
    /// The threads that are reading the device, or are about to.
    listening: AtomicUsize,
    last_answer: Mutex<Option<Instant>>,
}

/// Held while a request is answered. Dropping it returns when the thread should read the next.
pub(crate) struct Turn<'a> {
    workers: &'a Workers,
    in_a_run: bool,
}

impl Workers {
    pub(super) fn start(&self, device: OwnedFd, threads: usize) {
        self.listening.store(threads, Relaxed);
        self.device.get_or_init(|| device);
    }

    pub(crate) fn take_turn(&self) -> Turn<'_> {
        self.listening.fetch_sub(1, Relaxed);
        Turn {
            workers: self,
            in_a_run: self.has_just_answered(),
        }
    }

    fn has_just_answered(&self) -> bool {
        self.last_answer.lock().is_some_and(|at| at.elapsed() < GAP)
    }

    /// Also true once the mount is gone.
    fn has_request(&self) -> bool {
        self.device.get().is_none_or(|device| {
            let mut device = [PollFd::new(device, PollFlags::IN)];
            poll(&mut device, Some(&Timespec::default())) != Ok(0)
        })
    }

    fn is_unattended(&self) -> bool {
        self.listening.load(Relaxed) == 0
    }

    fn spin(&self) {
        let end = Instant::now() + SPIN;
        while !self.has_request() && Instant::now() < end && has_idle_processor() {}
    }

    fn stand_by(&self) {
        loop {
            thread::sleep(GAP);
            if !self.has_just_answered() || (self.is_unattended() && self.has_request()) {
                return;
            }
        }
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let workers = self.workers;
        *workers.last_answer.lock() = Some(Instant::now());
        let last = workers.is_unattended();
        if self.in_a_run && !last {
            workers.stand_by();
        }
        workers.listening.fetch_add(1, Relaxed);
        if self.in_a_run && last {
            workers.spin();
        }
    }
}

/// Whether every task that can run is running. Yielding would not do, since it gives way only
/// within one scheduling group, and a daemon usually has a group to itself.
pub(super) fn has_idle_processor() -> bool {
    static MACHINE: LazyLock<Option<(File, usize)>> = LazyLock::new(|| {
        let processors = thread::available_parallelism().ok()?.get();
        Some((File::open("/proc/loadavg").ok()?, processors))
    });
    let spare = |(load, processors): &(File, usize)| {
        let mut line = [0; 128];
        let length = load.read_at(&mut line, 0).ok()?;
        let tasks = str::from_utf8(&line[..length]).ok()?.split(' ').nth(3)?;
        let runnable: usize = tasks.split_once('/')?.0.parse().ok()?;
        Some(runnable <= *processors)
    };
    MACHINE.as_ref().and_then(spare).unwrap_or(false)
}
