//! Makes Watchman's barrier hold for changes that did not go through the view.
//!
//! Before a query Watchman creates a *cookie* file, and takes its event as proof that all earlier
//! events have arrived. So the cookie must wait until ours are raised. But its creator holds the
//! directory's lock, which raising them needs. So the first attempt gets `ESTALE`, the kernel starts
//! the call again, and the first request of that second attempt, which holds no lock, is delayed.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// How long a second attempt is waited for.
const RETRY_TIMEOUT: Duration = Duration::from_secs(30);

pub(crate) fn is_watchman_cookie(name: &OsStr) -> bool {
    name.as_bytes().starts_with(b".watchman-cookie-")
}

/// The threads whose first attempt at a cookie has been refused.
#[derive(Default)]
pub(crate) struct CookieBarrier(Mutex<Vec<Retry>>);

struct Retry {
    thread: u32,
    since: Instant,
    has_waited: bool,
}

impl CookieBarrier {
    /// Whether this attempt to create a cookie is the first, and is to be refused.
    pub(crate) fn is_first_attempt(&self, thread: u32) -> bool {
        let mut retries = self.0.lock();
        retries.retain(|retry| retry.since.elapsed() < RETRY_TIMEOUT);
        if let Some(index) = retries.iter().position(|retry| retry.thread == thread) {
            retries.swap_remove(index);
            return false;
        }
        retries.push(Retry {
            thread,
            since: Instant::now(),
            has_waited: false,
        });
        true
    }

    /// Whether this request is the first of a second attempt, and is to wait for the events.
    pub(crate) fn must_wait(&self, thread: u32) -> bool {
        let mut retries = self.0.lock();
        let retry = retries.iter_mut().find(|retry| retry.thread == thread);
        retry.is_some_and(|retry| !std::mem::replace(&mut retry.has_waited, true))
    }
}
