//! Recognises Buck2 among the callers of the filesystem.

use crate::sys::proc::Status;

/// Whether the thread `pid` belongs to Buck2's client or daemon. Buck2 names its threads
/// `buck2-main`, `buck2-rt` and so on, whatever its program is called.
pub(crate) fn is_buck2(pid: u32) -> bool {
    let is_named = |status: &Status| {
        let name = status.field("Name");
        name.is_some_and(|name| name.starts_with("buck2"))
    };
    let Some(thread) = Status::of(pid) else {
        return false;
    };
    let process = thread.field("Tgid").and_then(|id| id.parse().ok());
    is_named(&thread)
        || process
            .and_then(Status::of)
            .is_some_and(|main| is_named(&main))
}
