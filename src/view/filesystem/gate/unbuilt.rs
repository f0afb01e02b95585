//! What the policy means for a cell that has never been built.

use std::time::Duration;

use crate::policy::{PolicyDecision, SystemState};

/// Such a cell has no stale content to allow, so the caller waits for the build, or fails with it.
pub(super) fn without_content(
    decision: PolicyDecision,
    state: SystemState,
    timeout: Duration,
) -> PolicyDecision {
    if !matches!(decision, PolicyDecision::Allow | PolicyDecision::AllowStale) {
        decision
    } else if state.is_updating() {
        PolicyDecision::block_with_timeout(timeout)
    } else {
        PolicyDecision::Deny { errno: libc::EIO }
    }
}
