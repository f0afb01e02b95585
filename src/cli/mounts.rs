//! `turnkey mounts`.

use serde::Serialize;

use super::{Global, output};
use crate::daemon::control::{BackendKind, MountRecord, Registry};
use crate::error::Result;

/// List your mounts, including those whose daemon has died
#[derive(clap::Args)]
pub(super) struct Mounts {}

/// One mount. It comes from the registry alone, so a stuck daemon cannot hold the list up.
#[derive(Serialize)]
struct Entry {
    mount_point: String,
    repo: String,
    in_place: bool,
    backend: BackendKind,
    pid: u32,
    alive: bool,
}

impl From<&MountRecord> for Entry {
    fn from(record: &MountRecord) -> Self {
        Self {
            mount_point: record.point.to_string_lossy().into_owned(),
            repo: record.repo.to_string_lossy().into_owned(),
            in_place: record.in_place,
            backend: record.backend,
            pid: record.pid,
            alive: record.alive,
        }
    }
}

impl Entry {
    fn row(&self) -> [String; 4] {
        let mut kind = if self.in_place {
            "in place"
        } else {
            "composed"
        }
        .to_owned();
        if self.backend == BackendKind::Links {
            kind += ", links";
        }
        let daemon = if self.alive {
            self.pid.to_string()
        } else {
            "dead".to_owned()
        };
        [self.mount_point.clone(), kind, self.repo.clone(), daemon]
    }
}

impl Mounts {
    pub(super) fn run(self, global: &Global) -> Result<()> {
        let entries: Vec<_> = Registry::records().iter().map(Entry::from).collect();
        global.report(&serde_json::json!({ "mounts": entries }), || {
            if entries.is_empty() {
                return String::new();
            }
            let heading = ["MOUNT POINT", "KIND", "REPOSITORY", "PID"].map(String::from);
            output::table(std::iter::once(heading).chain(entries.iter().map(Entry::row)))
        })
    }
}
