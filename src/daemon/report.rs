//! What a mount says about itself.

use std::collections::BTreeMap;

use super::Server;
use crate::config::CellName;
use crate::daemon::control::Report;
use crate::policy::Access;
use crate::update::blocking;
use crate::view::state::States;

impl Server {
    pub(super) async fn report(&self, states: States) -> Report {
        let conflicts = self.conflicts().await;
        Report {
            state: states.state(),
            generation: states.generation,
            rolled_back: self.updates.is_rolled_back(),
            policy: self.policy.name(Access::default()).to_owned(),
            block_timeout: self.policy.timeout(Access::default()).as_secs_f64(),
            mount_point: self.record.point.to_string_lossy().into_owned(),
            in_place: self.record.in_place,
            repo: self.record.repo.to_string_lossy().into_owned(),
            pid: self.record.pid,
            backend: self.record.backend,
            cells: states.cells,
            config: states.config,
            blocked: self.backend.blocked(),
            held: self.updates.is_held(),
            pending: self.updates.pending(),
            steps_off: self.updates.steps_off(),
            editing: self.backend.edits().into_keys().collect(),
            conflicts,
        }
    }

    async fn conflicts(&self) -> BTreeMap<CellName, Vec<String>> {
        let mut conflicts = BTreeMap::new();
        let trees = self.updates.composition().cells;
        for (cell, layer) in self.backend.edits() {
            let Some(tree) = trees.get(&cell).cloned() else {
                continue;
            };
            // This reads every edited file.
            match blocking(move || layer.conflicts(&tree)).await {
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
