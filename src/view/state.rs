//! The state of each cell, shared by the update loop that drives it and the gate that obeys it.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::RwLock;
use serde::{Deserialize, Serialize};

use crate::config::CellName;
use crate::policy::SystemState;

/// The live states of a mount's cells. Clones share them, so keep one to observe a mount.
#[derive(Clone, Default)]
pub struct StateMachine(Arc<Shared>);

type Observer = Arc<dyn Fn() + Send + Sync>;

#[derive(Default)]
struct Shared {
    states: RwLock<States>,
    observers: RwLock<Vec<Observer>>,
}

/// The states at one moment.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct States {
    /// Zero until the first switch.
    pub(crate) generation: u64,
    /// The state of the configuration and the list of cells. While it is updating, a cell that
    /// is not in `cells` may yet appear.
    pub(crate) config: Status,
    pub(crate) cells: BTreeMap<CellName, Status>,
    /// A file that the layout is made from has changed, and the generated files have yet to follow.
    pub(crate) layout_pending: bool,
}

/// A cell's state and its cause, as `status --json` prints it. The update loop replaces every
/// `Status` on each of its turns, so nothing can accumulate here.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Status {
    pub(crate) state: SystemState,
    /// What started the update, such as "go-deps.toml changed".
    pub(crate) reason: Option<String>,
    /// The cause of [`SystemState::Error`].
    pub(crate) error: Option<String>,
    /// Where the content that is being served lies. `None` until it has been built once.
    pub(crate) store_path: Option<String>,
    /// What Nix built for it. It differs from `store_path` if that has been patched or cut down.
    #[serde(default)]
    pub(crate) nix_output: Option<String>,
    /// What the user should know although it is no error, such as that changes may go unnoticed.
    #[serde(default)]
    pub(crate) warnings: Vec<String>,
}

impl Default for Status {
    fn default() -> Self {
        Self {
            state: SystemState::Settled,
            reason: None,
            error: None,
            store_path: None,
            nix_output: None,
            warnings: Vec::new(),
        }
    }
}

impl Status {
    /// A change arrived. This may interrupt any state.
    pub(crate) fn sync(&mut self, reason: impl Into<String>) {
        self.state = SystemState::Syncing;
        self.reason = Some(reason.into());
        self.error = None;
    }

    pub(crate) fn build(&mut self) {
        self.state = SystemState::Building;
    }

    pub(crate) fn transition(&mut self) {
        self.state = SystemState::Transitioning;
    }

    pub(crate) fn settle(&mut self) {
        self.state = SystemState::Settled;
        self.reason = None;
        self.error = None;
    }

    pub(crate) fn fail(&mut self, error: impl Into<String>) {
        self.state = SystemState::Error;
        self.error = Some(error.into());
    }
}

impl States {
    /// The state of the whole mount.
    pub(crate) fn state(&self) -> SystemState {
        use SystemState::{Building, Error, Settled, Syncing, Transitioning};
        let all = || self.cells.values().chain([&self.config]);
        [Transitioning, Building, Syncing, Error]
            .into_iter()
            .find(|&state| all().any(|status| status.state == state))
            .unwrap_or(Settled)
    }
}

impl StateMachine {
    /// A state machine with no cells, to hand to a mount.
    #[must_use]
    pub fn new() -> Self {
        Self::default()
    }

    /// The first of Transitioning, Building, Syncing, Error and Settled that any cell is in.
    #[must_use]
    pub fn state(&self) -> SystemState {
        self.read(States::state)
    }

    /// The state of one cell, if the mount has it.
    #[must_use]
    pub fn cell_state(&self, cell: &str) -> Option<SystemState> {
        self.read(|states| Some(states.cells.get(cell)?.state))
    }

    /// The generation that is being served, or zero before the first.
    #[must_use]
    pub fn generation(&self) -> u64 {
        self.read(|states| states.generation)
    }

    pub(crate) fn read<T>(&self, read: impl FnOnce(&States) -> T) -> T {
        read(&self.0.states.read())
    }

    /// Changes any number of states at once. Every observer has run, and so the gate is shut on
    /// each cell that is not Settled, before this returns.
    pub(crate) fn update<T>(&self, change: impl FnOnce(&mut States) -> T) -> T {
        let result = change(&mut self.0.states.write());
        let observers = self.0.observers.read().clone();
        for observer in observers {
            observer();
        }
        result
    }

    /// Calls `observer` after every update, on the updating thread, which may be one that answers
    /// the kernel. It may read the states, but must neither update them nor wait on the view.
    pub(crate) fn observe(&self, observer: impl Fn() + Send + Sync + 'static) {
        self.0.observers.write().push(Arc::new(observer));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_mount_shows_its_most_pressing_state() {
        let machine = StateMachine::new();
        let set = |cell: &str, change: fn(&mut Status)| {
            machine.update(|states| change(states.cells.entry(cell.parse().unwrap()).or_default()));
            machine.state()
        };
        assert_eq!(set("a", Status::settle), SystemState::Settled);
        assert_eq!(set("b", |cell| cell.fail("no")), SystemState::Error);
        assert_eq!(set("c", |cell| cell.sync("saved")), SystemState::Syncing);
        assert_eq!(set("d", Status::build), SystemState::Building);
        assert_eq!(set("e", Status::transition), SystemState::Transitioning);
        assert_eq!(machine.cell_state("b"), Some(SystemState::Error));
    }
}
