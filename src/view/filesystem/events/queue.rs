//! The events that have yet to be raised.

use std::collections::VecDeque;

use parking_lot::{Condvar, Mutex};

use super::event::SyntheticEvent;

/// How far back a write looks for an earlier one to merge with.
const MERGE_DISTANCE: usize = 16;
/// Beyond this length, direct changes are left in inotify's queue, which has its own limit.
const CAPACITY: usize = 65_536;

#[derive(Default)]
pub(crate) struct EventQueue {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    waiting: VecDeque<SyntheticEvent>,
    queued: u64,
    raised: u64,
    stopped: bool,
}

impl EventQueue {
    pub(crate) fn push(&self, events: Vec<SyntheticEvent>) {
        if events.is_empty() {
            return;
        }
        let mut state = self.state.lock();
        for event in events {
            // Writes to a few files in turn need only one event for each.
            let latest = state.waiting.iter().rev().take(MERGE_DISTANCE);
            let mut writes =
                latest.take_while(|earlier| matches!(earlier, SyntheticEvent::Modify(_)));
            if state.waiting.back() != Some(&event) && !writes.any(|earlier| *earlier == event) {
                state.waiting.push_back(event);
                state.queued += 1;
            }
        }
        self.changed.notify_all();
    }

    /// Passes each event to `raise`, except while `is_paused`, until [`Self::stop`].
    pub(super) fn run(&self, is_paused: impl Fn() -> bool, raise: impl Fn(&SyntheticEvent)) {
        let mut state = self.state.lock();
        loop {
            self.changed.wait_while(&mut state, |state| {
                !state.stopped && (state.waiting.is_empty() || is_paused())
            });
            let Some(event) = state.waiting.pop_front().filter(|_| !state.stopped) else {
                return;
            };
            parking_lot::MutexGuard::unlocked(&mut state, || raise(&event));
            state.raised += 1;
            if state.waiting.is_empty() {
                state.waiting.shrink_to_fit();
            }
            self.changed.notify_all();
        }
    }

    /// Has [`Self::run`] ask again whether it is paused.
    pub(crate) fn wake(&self) {
        let _state = self.state.lock();
        self.changed.notify_all();
    }

    pub(crate) fn stop(&self) {
        self.state.lock().stopped = true;
        self.changed.notify_all();
    }

    pub(crate) fn wait_for_room(&self) {
        let is_full = |state: &mut State| state.waiting.len() > CAPACITY && !state.stopped;
        self.changed.wait_while(&mut self.state.lock(), is_full);
    }

    /// How many events have ever been queued.
    pub(crate) fn queued(&self) -> u64 {
        self.state.lock().queued
    }

    /// How many events have ever been raised.
    pub(crate) fn raised(&self) -> u64 {
        self.state.lock().raised
    }

    /// Returns once every event that was queued before the call has been raised.
    pub(crate) fn wait_until_raised(&self) {
        let mut state = self.state.lock();
        let wanted = state.queued;
        self.changed
            .wait_while(&mut state, |state| state.raised < wanted && !state.stopped);
    }
}
