//! What a mount says about itself.

use std::collections::BTreeMap;

use super::Server;
use crate::control::Report;
use crate::edit::Layer;
use crate::error::{Error, Result};
use crate::name::CellName;
use crate::policy::Access;
use crate::state::States;

impl Server {
    pub(super) async fn report(&self, states: States) -> Report {
        let conflicts = self.conflicts().await;
        Report {
            state: states.state(),
            generation: states.generation,
            policy: self.policy.name(Access::default()).to_owned(),
            block_timeout: self.policy.timeout(Access::default()).as_secs_f64(),
            mount_point: self.record.point.to_string_lossy().into_owned(),
            repo: self.record.repo.to_string_lossy().into_owned(),
            pid: self.record.pid,
            backend: self.record.backend,
            cells: states.cells,
            config: states.config,
            blocked: self.backend.blocked(),
            held: self.updates.is_held(),
            pending: self.updates.pending(),
            steps_off: self.updates.steps_off(),
            conflicts,
        }
    }

    async fn conflicts(&self) -> BTreeMap<CellName, Vec<String>> {
        let mut conflicts = BTreeMap::new();
        for (cell, tree) in self.updates.composition().cells {
            let find = async || -> Result<_> {
                let Some(layer) = Layer::open(&self.record.repo, &cell)? else {
                    return Ok(Vec::new());
                };
                // This reads every edited file.
                let found = tokio::task::spawn_blocking(move || layer.conflicts(&tree)).await;
                found.map_err(|error| Error::failure(error.to_string()))?
            };
            match find().await {
                Ok(paths) if paths.is_empty() => {}
                Ok(paths) => {
                    let paths = paths.iter().map(|path| path.to_string_lossy().into_owned());
                    conflicts.insert(cell, paths.collect());
                }
                Err(error) => tracing::warn!("cannot check the edits of {cell}: {error}"),
            }
        }
        conflicts
    }
}
