//! Room for recursion, so that the limits on nesting hold whatever thread the caller is on.

use std::cell::Cell;
use std::{panic, thread};

use crate::error::{Context, Result};

/// Enough for the deepest evaluation in an unoptimised build. Only what is used takes memory.
const ROOM: usize = 64 << 20;

thread_local! {
    static ROOMY: Cell<bool> = const { Cell::new(false) };
}

/// Runs `work` on a large stack: this one, if it is one already.
pub(super) fn with_room<T: Send>(work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    if ROOMY.get() {
        return work();
    }
    let marked = || {
        ROOMY.set(true);
        work()
    };
    of_size(ROOM, marked)?.unwrap_or_else(|cause| panic::resume_unwind(cause))
}

/// Runs `work` on a new stack of `bytes`.
pub(super) fn of_size<T: Send>(
    bytes: usize,
    work: impl FnOnce() -> T + Send,
) -> Result<thread::Result<T>> {
    thread::scope(|scope| {
        let thread = thread::Builder::new()
            .stack_size(bytes)
            .spawn_scoped(scope, work);
        Ok(thread.context(|| "cannot start a thread")?.join())
    })
}
