//! The requests that are held, and the one thread that looks after them.

use std::mem;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};
use rustix::io::{Errno, Result};

use super::{Gate, Subject, Ticket, process};
use crate::policy::{FileClass, OperationType};
use crate::view::backend::Blocked;
use crate::view::filesystem::Ino;

/// `fuser` does not pass on interrupts, so signals are polled for: this often, and less often
/// for each further caller.
const POLL: Duration = Duration::from_millis(20);
const POLL_PER_CALLER: Duration = Duration::from_micros(250);
/// How long an invalidation waits for a directory before its holder is taken to be parked here.
const STALL: Duration = Duration::from_millis(250);
/// How soon the kernel repeats a failed lookup.
const REPEAT: Duration = Duration::from_millis(100);

pub(super) type Resume = Box<dyn FnOnce(Result<()>) + Send>;

#[derive(Default)]
pub(super) struct Warden {
    room: Mutex<Room>,
    changed: Condvar,
}

#[derive(Default)]
struct Room {
    held: Vec<(Ticket, Resume)>,
    /// Who is held, as of the last round.
    listed: Vec<(Subject, Option<String>, Instant)>,
    /// Lookups that have just timed out.
    timed_out: Vec<(Subject, Instant)>,
    /// The directories whose locks invalidations are waiting for.
    wanted: Vec<(Ino, Instant)>,
    woken: bool,
    stopped: bool,
}

impl Warden {
    pub(super) fn park(&self, ticket: Ticket, resume: Resume) {
        let mut room = self.room.lock();
        // The kernel repeats a failed lookup of a name that it knew, which would double the wait.
        room.timed_out.retain(|(_, when)| when.elapsed() < REPEAT);
        let same = |(earlier, _): &(Subject, Instant)| {
            (earlier.pid, earlier.ino, earlier.operation)
                == (
                    ticket.subject.pid,
                    ticket.subject.ino,
                    ticket.subject.operation,
                )
        };
        let refusal = match room.timed_out.iter().position(same) {
            _ if room.stopped => Errno::NOTCONN,
            Some(at) => {
                room.timed_out.swap_remove(at);
                Errno::TIMEDOUT
            }
            None => {
                room.listed.push(listing(&ticket));
                room.held.push((ticket, resume));
                room.woken = true;
                self.changed.notify_all();
                return;
            }
        };
        drop(room);
        resume(Err(refusal));
    }

    pub(super) fn wake(&self) {
        self.room.lock().woken = true;
        self.changed.notify_all();
    }
}

fn listing(ticket: &Ticket) -> (Subject, Option<String>, Instant) {
    let cell = match &ticket.class {
        FileClass::CellContent { cell } | FileClass::EditLayer { cell } => Some(cell.clone()),
        _ => None,
    };
    (ticket.subject, cell, ticket.since)
}

impl Gate {
    pub(in crate::view::filesystem) fn tend(&self) {
        let Warden { room, changed } = &self.warden;
        let mut room = room.lock();
        let mut next_poll = Instant::now();
        while !room.stopped {
            if !mem::take(&mut room.woken) {
                match room.held.is_empty() {
                    true => changed.wait(&mut room),
                    false => drop(changed.wait_until(&mut room, next_poll)),
                }
                room.woken = false;
            }
            let poll = Instant::now() >= next_poll;
            if poll {
                next_poll = Instant::now() + POLL + POLL_PER_CALLER * room.held.len() as u32;
            }
            let stalled = room
                .wanted
                .iter()
                .filter(|(_, since)| since.elapsed() > STALL);
            let stalled: Vec<Ino> = stalled.map(|(ino, _)| *ino).collect();
            let held = mem::take(&mut room.held);
            let review = |held: (Ticket, Resume)| self.review(held, poll, &stalled);
            let kept: Vec<_> =
                MutexGuard::unlocked(&mut room, || held.into_iter().filter_map(review).collect());
            room.held.splice(..0, kept);
            room.listed = room
                .held
                .iter()
                .map(|(ticket, _)| listing(ticket))
                .collect();
        }
        for (_, resume) in room.held.drain(..) {
            resume(Err(Errno::NOTCONN));
        }
        room.listed.clear();
        changed.notify_all();
    }

    /// Lets a request go, or gives it back.
    fn review(
        &self,
        (mut ticket, resume): (Ticket, Resume),
        poll: bool,
        stalled: &[Ino],
    ) -> Option<(Ticket, Resume)> {
        // A panic in a custom policy drops the reply, which answers `EIO`.
        let reviewed = catch_unwind(AssertUnwindSafe(move || {
            let outdated = ticket.asked != self.changes.load(Ordering::Acquire);
            let outcome = match outdated.then(|| self.decide(&mut ticket)).flatten() {
                Some(outcome) => outcome,
                None if ticket.since.elapsed() >= ticket.timeout => {
                    if ticket.subject.operation == OperationType::Lookup {
                        self.warden
                            .room
                            .lock()
                            .timed_out
                            .push((ticket.subject, Instant::now()));
                    }
                    Err(Errno::TIMEDOUT)
                }
                None if poll && process::is_interrupted(ticket.subject.pid) => Err(Errno::INTR),
                None if stalled.contains(&ticket.subject.ino) => Ok(()),
                None => return Some((ticket, resume)),
            };
            resume(outcome);
            None
        }));
        reviewed.unwrap_or_default()
    }

    /// Runs an invalidation that takes a directory's lock.
    ///
    /// To create or remove a name, the kernel checks the directory once more under that lock. If
    /// the gate shuts between the two checks, the caller is held with the lock, and the switch that
    /// it waits for would wait for it. The table is switched by then, so it is let through.
    pub(in crate::view::filesystem) fn needing_lock(
        &self,
        directory: Ino,
        invalidate: impl FnOnce(),
    ) {
        let want = (directory, Instant::now());
        self.warden.room.lock().wanted.push(want);
        invalidate();
        self.warden
            .room
            .lock()
            .wanted
            .retain(|other| *other != want);
    }

    /// Returns once every held request has been answered.
    pub(in crate::view::filesystem) fn stop(&self) {
        let mut room = self.warden.room.lock();
        room.stopped = true;
        self.warden.changed.notify_all();
        self.warden
            .changed
            .wait_while(&mut room, |room| !room.listed.is_empty());
    }

    pub(in crate::view::filesystem) fn blocked(&self) -> Vec<Blocked> {
        let listed = self.warden.room.lock().listed.clone();
        let describe = |(subject, cell, since): (Subject, Option<String>, Instant)| {
            let (pid, command) = process::describe(subject.pid);
            let seconds = since.elapsed().as_secs_f64();
            Blocked {
                cell,
                pid,
                command,
                operation: subject.operation,
                seconds,
            }
        };
        listed.into_iter().map(describe).collect()
    }
}
