//! Large stacks, so that the limits on nesting hold whatever thread the caller is on.
//!
//! Evaluating an expression and applying a rule both recurse, as deep as the user's code is nested.

use std::cell::Cell;
use std::sync::mpsc;
use std::{panic, thread};

use crate::error::{Context, Error, Result};

/// Enough for the deepest evaluation in an unoptimised build. Only what is used takes memory.
const LARGE_STACK_BYTES: usize = 64 << 20;

thread_local! {
    static HAS_LARGE_STACK: Cell<bool> = const { Cell::new(false) };
}

/// Runs `work` on a large stack. That takes a new thread, unless this one has such a stack.
pub(super) fn on_large_stack<T: Send>(work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    if HAS_LARGE_STACK.get() {
        return work();
    }
    let marked = || {
        HAS_LARGE_STACK.set(true);
        work()
    };
    on_stack_of(LARGE_STACK_BYTES, marked)?.unwrap_or_else(|cause| panic::resume_unwind(cause))
}

/// Runs `work` on a new thread with a stack of `bytes`.
pub(super) fn on_stack_of<T: Send>(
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

/// A thread with a large stack that answers many small questions, where a new thread for each would
/// cost more than the answer. It ends when this is dropped.
pub(super) struct Worker<Q, A>(mpsc::Sender<(Q, mpsc::SyncSender<A>)>);

impl<Q: Send + 'static, A: Send + 'static> Worker<Q, A> {
    pub(super) fn start(answer: impl Fn(Q) -> A + Send + 'static) -> Result<Self> {
        let (sender, questions) = mpsc::channel::<(Q, mpsc::SyncSender<A>)>();
        let serve = move || {
            HAS_LARGE_STACK.set(true);
            for (question, reply) in questions {
                let _ = reply.send(answer(question));
            }
        };
        let thread = thread::Builder::new().name("fileset".into());
        let spawned = thread.stack_size(LARGE_STACK_BYTES).spawn(serve);
        spawned.context(|| "cannot start a thread")?;
        Ok(Self(sender))
    }

    pub(super) fn ask(&self, question: Q) -> Result<A> {
        let (reply, answer) = mpsc::sync_channel(1);
        // If the thread has panicked, `reply` is dropped, and `recv` says so.
        let _ = self.0.send((question, reply));
        let panicked = |_| Error::failure("the thread of a file set panicked");
        answer.recv().map_err(panicked)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_worker_starts_no_further_thread() {
        let worker = Worker::start(|()| on_large_stack(|| Ok(thread::current().id()))).unwrap();
        let first = worker.ask(()).unwrap().unwrap();
        assert_ne!(first, thread::current().id());
        assert_eq!(worker.ask(()).unwrap().unwrap(), first);
    }
}
