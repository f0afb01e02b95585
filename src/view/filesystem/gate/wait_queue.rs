//! The requests that the policy is holding, and the one thread that looks after them.
//!
//! A held caller usually has no lock in the kernel. But to create, remove or rename, the kernel
//! checks the directories once more under their locks, and the gate can shut between the two
//! checks. Such a caller must not be left to block the switch that it is waiting for.

use std::mem;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};
use rustix::io::{Errno, Result};

use super::caller;
use super::ticket::{Subject, Ticket};
use crate::policy::OperationType;
use crate::view::backend::Blocked;
use crate::view::filesystem::attr::Ino;

/// The kernel reports only the first signal that a waiting caller gets, which may be a harmless
/// one. So signals are polled for: this often, and less often for each further caller.
const POLL: Duration = Duration::from_millis(20);
const POLL_PER_CALLER: Duration = Duration::from_micros(250);
/// How long an invalidation waits for a directory before its holder is taken to be waiting here.
const STALL: Duration = Duration::from_millis(250);
/// How soon the kernel repeats a lookup that has timed out.
const LOOKUP_REPEAT: Duration = Duration::from_millis(100);
/// How long a restarted system call may take to come back, on a machine under load.
const RESTART_DELAY: Duration = Duration::from_secs(10);

/// Answers a held request.
pub(crate) type Resume = Box<dyn FnOnce(Result<()>) + Send>;

#[derive(Default)]
pub(crate) struct WaitQueue {
    waiters: Mutex<Waiters>,
    changed: Condvar,
}

#[derive(Default)]
struct Waiters {
    held: Vec<(Ticket, Resume)>,
    /// Who is held, and on which cell. It stays complete while `held` is being reviewed.
    listed: Vec<(Subject, Option<String>, Instant)>,
    /// The lookups that have just timed out.
    timed_out: Vec<(Subject, Instant)>,
    /// The threads whose system calls have just been restarted, with when they began to wait.
    restarted: Vec<(u32, Instant, Instant)>,
    /// The directories whose locks invalidations are waiting for, and since when.
    wanted_locks: Vec<(Ino, Instant)>,
    woken: bool,
    stopped: bool,
}

/// What one pass over the held requests is to look at.
struct Review {
    polls_callers: bool,
    /// The directories that invalidations have been waiting for too long.
    stalled: Vec<Ino>,
}

impl WaitQueue {
    pub(super) fn block(&self, mut ticket: Ticket, resume: Resume) {
        let mut waiters = self.waiters.lock();
        if waiters.stopped {
            drop(waiters);
            return resume(Err(Errno::NOTCONN));
        }
        // The kernel repeats a failed lookup of a name that it knew, which would double the wait.
        waiters
            .timed_out
            .retain(|(_, when)| when.elapsed() < LOOKUP_REPEAT);
        let repeated = waiters
            .timed_out
            .iter()
            .position(|(earlier, _)| *earlier == ticket.subject);
        if let Some(index) = repeated {
            waiters.timed_out.swap_remove(index);
            drop(waiters);
            return resume(Err(Errno::TIMEDOUT));
        }
        waiters
            .restarted
            .retain(|(_, _, when)| when.elapsed() < RESTART_DELAY);
        let restarted = waiters
            .restarted
            .iter()
            .position(|(pid, ..)| *pid == ticket.subject.pid);
        if let Some(index) = restarted {
            ticket.since = waiters.restarted.swap_remove(index).1;
            ticket.was_restarted = true;
        }
        waiters.listed.push(listing(&ticket));
        waiters.held.push((ticket, resume));
        waiters.woken = true;
        self.changed.notify_all();
    }

    /// Has every held request reviewed.
    pub(super) fn wake(&self) {
        self.waiters.lock().woken = true;
        self.changed.notify_all();
    }

    /// Reviews the held requests until [`Self::stop`]. `decide` gives `None` to hold one further.
    pub(super) fn run(&self, decide: impl Fn(&mut Ticket) -> Option<Result<()>>) {
        let mut waiters = self.waiters.lock();
        let mut next_poll = Instant::now();
        while !waiters.stopped {
            if !waiters.woken {
                if waiters.held.is_empty() {
                    self.changed.wait(&mut waiters);
                } else {
                    self.changed.wait_until(&mut waiters, next_poll);
                }
            }
            waiters.woken = false;
            let stalled = waiters
                .wanted_locks
                .iter()
                .filter(|(_, since)| since.elapsed() > STALL);
            let round = Review {
                polls_callers: Instant::now() >= next_poll,
                stalled: stalled.map(|(ino, _)| *ino).collect(),
            };
            if round.polls_callers {
                next_poll = Instant::now() + POLL + POLL_PER_CALLER * waiters.held.len() as u32;
            }
            let held = mem::take(&mut waiters.held);
            let review = |(mut ticket, resume): (Ticket, Resume)| {
                // A panic in a custom policy drops the reply, which answers `EIO`.
                let reviewed = catch_unwind(AssertUnwindSafe(|| {
                    let Some(outcome) =
                        decide(&mut ticket).or_else(|| self.give_up(&ticket, &round))
                    else {
                        return Some((ticket, resume));
                    };
                    resume(outcome);
                    None
                }));
                reviewed.unwrap_or_default()
            };
            let kept: Vec<_> = MutexGuard::unlocked(&mut waiters, || {
                held.into_iter().filter_map(review).collect()
            });
            waiters.held.splice(..0, kept);
            waiters.listed = waiters
                .held
                .iter()
                .map(|(ticket, _)| listing(ticket))
                .collect();
        }
    }

    /// The answer to a request that the policy would go on holding, if it must not wait any longer.
    fn give_up(&self, ticket: &Ticket, round: &Review) -> Option<Result<()>> {
        let Subject {
            pid,
            ino,
            operation,
        } = ticket.subject;
        if ticket.since.elapsed() >= ticket.timeout {
            if operation == OperationType::Lookup {
                self.waiters
                    .lock()
                    .timed_out
                    .push((ticket.subject, Instant::now()));
            }
            return Some(Err(Errno::TIMEDOUT));
        }
        if !round.polls_callers {
            return None;
        }
        if caller::is_interrupted(pid) {
            return Some(Err(Errno::INTR));
        }
        let is_stalled = !round.stalled.is_empty();
        let is_renaming = caller::is_renaming(pid);
        // The table has been switched by the time that an invalidation stalls, so a caller that may
        // have its lock can be let through.
        if round.stalled.contains(&ino) || (is_stalled && is_renaming == Some(true)) {
            return Some(Ok(()));
        }
        // A rename locks two directories, and also shuts out every other rename in the mount. After
        // `ESTALE` the kernel lets go of all that and starts the call again, which then waits at
        // the first check, with no lock.
        if is_renaming.unwrap_or(is_stalled) && !ticket.was_restarted {
            self.waiters
                .lock()
                .restarted
                .push((pid, ticket.since, Instant::now()));
            return Some(Err(Errno::STALE));
        }
        None
    }

    /// Runs an invalidation that takes the kernel's lock on `directory`.
    pub(crate) fn while_needing_lock(&self, directory: Ino, invalidate: impl FnOnce()) {
        let wanted = (directory, Instant::now());
        self.waiters.lock().wanted_locks.push(wanted);
        invalidate();
        self.waiters
            .lock()
            .wanted_locks
            .retain(|other| *other != wanted);
    }

    /// Makes [`Self::run`] return, and refuses further requests.
    pub(crate) fn stop(&self) {
        self.waiters.lock().stopped = true;
        self.changed.notify_all();
    }

    /// Fails every held request. It is called once [`Self::run`] has returned.
    pub(crate) fn release_all(&self) {
        let mut waiters = self.waiters.lock();
        waiters.listed.clear();
        let held = mem::take(&mut waiters.held);
        drop(waiters);
        for (_, resume) in held {
            resume(Err(Errno::NOTCONN));
        }
    }

    pub(crate) fn blocked(&self) -> Vec<Blocked> {
        let listed = self.waiters.lock().listed.clone();
        let describe = |(subject, cell, since): (Subject, Option<String>, Instant)| {
            let (pid, command) = caller::describe(subject.pid);
            Blocked {
                cell,
                pid,
                command,
                operation: subject.operation,
                seconds: since.elapsed().as_secs_f64(),
            }
        };
        listed.into_iter().map(describe).collect()
    }
}

fn listing(ticket: &Ticket) -> (Subject, Option<String>, Instant) {
    (ticket.subject, ticket.cell().cloned(), ticket.since)
}
