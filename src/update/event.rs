//! What an update tells whoever is listening.

use std::fmt;

use serde::{Deserialize, Serialize};
use tokio::sync::broadcast;

use crate::config::CellName;
use crate::policy::SystemState;

/// A listener that falls further behind than this loses the oldest events.
const BACKLOG: usize = 2048;

/// One thing that happened. With no `cell`, it is about the configuration or several cells.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "event", rename_all = "lowercase")]
pub(crate) enum Event {
    State {
        cell: Option<CellName>,
        state: SystemState,
        reason: Option<String>,
        error: Option<String>,
    },
    /// A line from a build or a step, a warning, or something that Nix has begun to do.
    Log {
        cell: Option<CellName>,
        line: String,
    },
    /// Replaces the cell's previous one. `total` is zero if it is not known.
    Progress {
        cell: Option<CellName>,
        what: String,
        done: u64,
        total: u64,
    },
    Switch {
        generation: u64,
        cells: Vec<CellName>,
    },
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name =
            |cell: &Option<CellName>| cell.as_ref().map_or("turnkey", CellName::as_str).to_owned();
        match self {
            Self::State {
                cell,
                state,
                reason,
                error,
            } => {
                write!(f, "{}: {state}", name(cell))?;
                match (error, reason) {
                    (Some(error), _) => write!(f, ": {error}"),
                    (None, Some(reason)) if *state == SystemState::Syncing => {
                        write!(f, " ({reason})")
                    }
                    _ => Ok(()),
                }
            }
            Self::Log { cell, line } => write!(f, "{}> {line}", name(cell)),
            Self::Progress {
                cell,
                what,
                done,
                total: 0,
            } => write!(f, "{}: {what} {done}", name(cell)),
            Self::Progress {
                cell,
                what,
                done,
                total,
            } => write!(f, "{}: {what} {done}/{total}", name(cell)),
            Self::Switch { generation, cells } => {
                let cells: Vec<&str> = cells.iter().map(CellName::as_str).collect();
                write!(f, "generation {generation}: {}", cells.join(", "))
            }
        }
    }
}

/// Sends events to every listener, and never waits for one.
#[derive(Clone)]
pub(super) struct Events(broadcast::Sender<Event>);

impl Events {
    pub(super) fn new() -> Self {
        Self(broadcast::Sender::new(BACKLOG))
    }

    pub(super) fn send(&self, event: Event) {
        // It fails only when nobody listens.
        let _ = self.0.send(event);
    }

    pub(super) fn subscribe(&self) -> broadcast::Receiver<Event> {
        self.0.subscribe()
    }
}
