//! What the preloader is asked to do next.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use crate::view::filesystem::attr::Ino;

/// How long the mount must have been Settled. Saves come in bursts, and each would undo the work.
const SETTLING_TIME: Duration = Duration::from_millis(250);

pub(super) enum Task {
    /// Load the directories that have been in use.
    WorkingSet,
    /// Load this directory and all below it, for as long as the scan lasts.
    AheadOfScan(Ino),
}

#[derive(Default)]
pub(crate) struct Triggers {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    is_settled: bool,
    /// The mount has become Settled, and the working set has not been loaded since.
    wants_working_set: bool,
    scan: Option<Ino>,
    stopped: bool,
}

impl Triggers {
    pub(crate) fn set_settled(&self, is_settled: bool) {
        let mut state = self.state.lock();
        if state.is_settled != is_settled {
            state.is_settled = is_settled;
            state.wants_working_set = is_settled;
            self.changed.notify_all();
        }
    }

    /// A program is reading its way through the tree under `directory`.
    pub(crate) fn note_scan(&self, directory: Ino) {
        self.state.lock().scan = Some(directory);
        self.changed.notify_all();
    }

    pub(crate) fn stop(&self) {
        self.state.lock().stopped = true;
        self.changed.notify_all();
    }

    /// Waits for the next task. `None` once stopped.
    pub(super) fn next(&self) -> Option<Task> {
        let mut state = self.state.lock();
        while !state.stopped {
            if let Some(directory) = state.scan.take() {
                return Some(Task::AheadOfScan(directory));
            }
            if !state.wants_working_set {
                self.changed.wait(&mut state);
            } else if self.changed.wait_for(&mut state, SETTLING_TIME).timed_out()
                && std::mem::take(&mut state.wants_working_set)
            {
                return Some(Task::WorkingSet);
            }
        }
        None
    }

    /// Whether the task that is under way is still of use.
    pub(super) fn may_go_on(&self) -> bool {
        let state = self.state.lock();
        state.is_settled && !state.wants_working_set && !state.stopped
    }

    /// Whether a scan is still of use, which does not depend on how long ago the mount settled.
    pub(super) fn may_run_ahead(&self) -> bool {
        let state = self.state.lock();
        state.is_settled && !state.stopped
    }
}
