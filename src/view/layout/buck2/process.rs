//! Recognises Buck2 among the callers of the filesystem.

use crate::sys::proc::{self, Status};

/// What marks the command lines of the Buck2 processes that outlive a command.
const HELPERS: [&str; 3] = ["buck2d[", "(buck2-forkserver)", "\0persist-event-logs\0"];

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

/// The process of the thread `pid`, if that is a Buck2 client. A client lives as long as its command.
pub(crate) fn buck2_client(pid: u32) -> Option<u32> {
    if !is_buck2(pid) {
        return None;
    }
    let process = Status::of(pid)?.field("Tgid")?.parse().ok()?;
    let line = proc::command_line(process);
    let is_helper = HELPERS.iter().any(|mark| line.contains(mark));
    (!line.is_empty() && !is_helper).then_some(process)
}
