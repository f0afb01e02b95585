//! What a command asks of a mount, and what it hears back.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::BackendKind;
use crate::config::CellName;
use crate::error::{Error, Result};
use crate::policy::{Access, SystemState};
use crate::update::Event;
use crate::view::backend::Blocked;
use crate::view::state::Status;

/// One request. The next may follow on the same connection once this one has its last reply.
/// `inside` is the process id of the `exec --hold` that the caller runs under.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Request {
    Status,
    /// Events, and then the status once every earlier change has been dealt with.
    Wait {
        inside: Option<u32>,
    },
    Refresh {
        cells: Vec<CellName>,
    },
    /// `Done`, and then events without end.
    Events,
    Rollback {
        generation: Option<u64>,
    },
    Edit {
        cell: CellName,
    },
    /// Events, and then `Cleared`.
    Patch {
        cell: CellName,
        force: bool,
    },
    /// Events, and then `Cleared`.
    Reset {
        cell: CellName,
    },
    /// Keeps a transient mount up for as long as this connection lasts.
    Attach,
    /// Keeps a transient mount up until it is unmounted.
    Keep,
    /// Like `Wait`. From then on `access` and the hold last as long as this connection.
    Begin {
        access: Access,
        hold: bool,
        inside: Option<u32>,
    },
    /// Undoes `Attach` and `Begin`. The reply is `Gone` if that ended the mount.
    Detach,
    Unmount,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Reply {
    Done,
    Status(Box<Report>),
    Event(Event),
    Generation(u64),
    Cleared(Cleared),
    /// The view has been taken away. The process `exits` too, unless it is a library's user.
    Gone {
        exits: bool,
    },
    Failed {
        status: u8,
        message: String,
    },
}

impl From<Error> for Reply {
    fn from(error: Error) -> Self {
        Self::Failed {
            status: error.exit_status(),
            message: error.to_string(),
        }
    }
}

/// What became of a cell's edits.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Cleared {
    /// How many files and links they changed.
    pub(crate) files: usize,
    /// The patch that now holds them, from the repository's root.
    pub(crate) patch: Option<String>,
    /// The empty directories that they added or removed, which no patch can.
    pub(crate) directories: Vec<String>,
}

/// What `turnkey status --json` prints.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Report {
    pub(crate) state: SystemState,
    pub(crate) generation: u64,
    pub(crate) rolled_back: bool,
    pub(crate) policy: String,
    /// In seconds.
    pub(crate) block_timeout: f64,
    pub(crate) mount_point: String,
    #[serde(default)]
    pub(crate) in_place: bool,
    pub(crate) repo: String,
    pub(crate) pid: u32,
    pub(crate) backend: BackendKind,
    pub(crate) cells: BTreeMap<CellName, Status>,
    /// The state of the configuration and the list of cells.
    pub(crate) config: Status,
    pub(crate) blocked: Vec<Blocked>,
    pub(crate) held: bool,
    /// For each change that a hold is keeping back, the cells that it will update.
    pub(crate) pending: BTreeMap<String, Vec<CellName>>,
    pub(crate) steps_off: bool,
    /// The cells that are writable.
    pub(crate) editing: Vec<CellName>,
    /// For each cell, the edited files that an update has changed since.
    pub(crate) conflicts: BTreeMap<CellName, Vec<String>>,
}

impl Report {
    /// Fails with the cause of each Error, if there is one.
    pub(crate) fn check(&self) -> Result<()> {
        // Cells that failed together often have one cause, which may be long.
        let mut causes = BTreeMap::<&str, Vec<&str>>::new();
        for (name, status) in &self.cells {
            if let Some(error) = &status.error {
                causes.entry(error).or_default().push(name.as_str());
            }
        }
        if let Some(error) = &self.config.error {
            causes.entry(error).or_default();
        }
        if causes.is_empty() {
            return Ok(());
        }
        let describe = |(error, cells): (&str, Vec<&str>)| match cells[..] {
            [] => error.to_owned(),
            _ => format!("{}: {error}", cells.join(", ")),
        };
        let causes: Vec<_> = causes.into_iter().map(describe).collect();
        Err(Error::failure(causes.join("\n")))
    }
}
