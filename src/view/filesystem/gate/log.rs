//! Logs each kind of decision once until the whole mount is next Settled.

use std::collections::HashSet;

use parking_lot::Mutex;
use tracing::{debug, warn};

use crate::error::Error;
use crate::policy::{FileClass, OperationType, PolicyDecision, SystemState};

/// Callers can make up cell names and variables without end.
const MAX_LINES: usize = 1000;

#[derive(Default)]
pub(super) struct DecisionLog(Mutex<HashSet<String>>);

impl DecisionLog {
    pub(super) fn clear(&self) {
        self.0.lock().clear();
    }

    fn is_new(&self, line: &str) -> bool {
        let mut logged = self.0.lock();
        logged.len() < MAX_LINES && !logged.contains(line) && logged.insert(line.to_owned())
    }

    pub(super) fn decision(
        &self,
        policy: &str,
        decision: PolicyDecision,
        class: &FileClass,
        state: SystemState,
        operation: OperationType,
    ) {
        let what = match (decision, class) {
            (PolicyDecision::Allow, _) => return,
            (PolicyDecision::Block { timeout }, _) => {
                format!("blocking for up to {timeout:?} until stable")
            }
            (PolicyDecision::Deny { .. }, _) => {
                format!("denying {operation:?} on {class:?} in state {state}")
            }
            (PolicyDecision::AllowStale, FileClass::CellContent { cell }) => {
                format!("returning potentially stale data for cell '{cell}' during {state}")
            }
            (PolicyDecision::AllowStale, _) => {
                format!("returning potentially stale data for {class:?} during {state}")
            }
        };
        let line = format!("Policy '{policy}': {what}");
        if !self.is_new(&line) {
            return;
        }
        if decision == PolicyDecision::AllowStale {
            warn!("{line}");
        } else {
            debug!("{line}");
        }
    }

    pub(super) fn bad_variable(&self, error: &Error) {
        let line = format!("ignoring a caller's {error}");
        if self.is_new(&line) {
            warn!("{line}");
        }
    }
}
