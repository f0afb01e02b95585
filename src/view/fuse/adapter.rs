//! Takes each request past the gate to the view, and its answer back.

use std::borrow::Borrow;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use fuser::{FopenFlags, INodeNo, InitFlags, KernelConfig, Request};
use rustix::io::{Errno, Result};

use super::reply::Reply;
use super::workers::Workers;
use crate::policy::OperationType;
use crate::view::filesystem::{Admission, Cache, Subject, View};

/// The most that the kernel puts in one request by default.
const MAX_WRITE: u32 = 1 << 20;
const MAX_BACKGROUND: u16 = 256;

pub(super) struct Adapter {
    pub(super) view: Arc<View>,
    /// How files are opened when the kernel asks.
    pub(super) open_flags: FopenFlags,
    workers: Arc<Workers>,
}

impl Adapter {
    pub(super) fn new(view: Arc<View>, workers: Arc<Workers>) -> Self {
        Self {
            view,
            workers,
            open_flags: FopenFlags::empty(),
        }
    }

    pub(super) fn negotiate(&mut self, config: &mut KernelConfig) -> std::io::Result<()> {
        let mut wanted = InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_PARALLEL_DIROPS
            // Without it, the kernel asks for an extended attribute before every write.
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2;
        let offered = config.capabilities();
        match self.view.kernel.mode {
            Cache::Safe | Cache::Full => {
                wanted |= InitFlags::FUSE_CACHE_SYMLINKS;
                self.open_flags = FopenFlags::FOPEN_KEEP_CACHE;
            }
            // Before Linux 6.6 a file that bypasses the page cache cannot be mapped, so there the
            // pages are kept from one open to the next at most.
            Cache::None if offered.contains(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP) => {
                wanted |= InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP;
                self.open_flags = FopenFlags::FOPEN_DIRECT_IO;
            }
            Cache::None => {}
        }
        let refused = |what: String| std::io::Error::other(format!("the kernel refused {what}"));
        config
            .add_capabilities(wanted & offered)
            .map_err(|flags| refused(format!("{flags:?}")))?;
        config
            .set_max_write(MAX_WRITE)
            .map_err(|_| refused("the size of writes".into()))?;
        config
            .set_max_background(MAX_BACKGROUND)
            .map_err(|_| refused("the queue's length".into()))?;
        Ok(())
    }

    /// Whether the daemon itself makes this request, to raise an event.
    pub(super) fn is_own(&self, request: &Request) -> bool {
        self.view.kernel.is_own_request(request.pid())
    }

    /// Answers a request once the policy allows each of its `operations`, now or later.
    /// `argument` is copied only if it has to wait.
    pub(super) fn serve<R: Reply, A: ToOwned<Owned: Send + 'static> + ?Sized + 'static>(
        &self,
        request: &Request,
        operations: &[(INodeNo, OperationType)],
        argument: &A,
        reply: R,
        run: impl FnOnce(&View, &A, &mut R) -> Result<R::Answer> + Send + 'static,
    ) {
        let _turn = self.workers.take_turn();
        let pid = request.pid();
        let subject = |&(ino, operation): &(INodeNo, OperationType)| Subject {
            pid,
            ino: ino.0,
            operation,
        };
        let mut subjects = Vec::new();
        if self.view.kernel.is_preload_request(pid) {
            // Nobody is waiting for it, so it never waits, and it has no use for stale content.
            let passes =
                |operation| matches!(self.view.gate.admit(subject(operation)), Admission::Pass);
            if !self.view.is_settled() || !operations.iter().all(passes) {
                return reply.fail(Errno::AGAIN);
            }
        } else if !self.is_own(request) {
            self.view.delay_cookie(pid);
            subjects.extend(operations.iter().rev().map(subject));
        }
        let logged = operations.first().copied();
        let run = move |view: &View, argument: &A, reply: &mut R| {
            run(view, argument, reply).inspect_err(|&error| log_failure(logged, pid, error))
        };
        // A panic drops the reply, which answers `EIO`.
        let _ = catch_unwind(AssertUnwindSafe(|| {
            proceed(&self.view, subjects, argument, reply, run);
        }));
    }
}

/// Most failures are the ordinary answers that any filesystem gives, and are logged only with `-v`.
fn log_failure(operation: Option<(INodeNo, OperationType)>, pid: u32, error: Errno) {
    let request = || match operation {
        Some((ino, operation)) => format!("{operation:?} on inode {} by pid {pid}", ino.0),
        None => format!("a sync or statfs by pid {pid}"),
    };
    if matches!(
        error,
        Errno::IO | Errno::MFILE | Errno::NFILE | Errno::NOMEM
    ) {
        tracing::warn!("{} failed: {error}", request());
    } else {
        tracing::debug!("{} failed: {error}", request());
    }
}

/// Takes a request past the gate for each of `subjects`, last first, and then answers it.
fn proceed<R: Reply, A: ToOwned<Owned: Send + 'static> + ?Sized + 'static>(
    view: &Arc<View>,
    mut subjects: Vec<Subject>,
    argument: &A,
    mut reply: R,
    run: impl FnOnce(&View, &A, &mut R) -> Result<R::Answer> + Send + 'static,
) {
    while let Some(subject) = subjects.pop() {
        match view.gate.admit(subject) {
            Admission::Pass => {}
            Admission::Refuse(error) => return reply.fail(error),
            Admission::Block(ticket) => {
                let later = Arc::clone(view);
                let argument = argument.to_owned();
                let resume = move |outcome: Result<()>| match outcome {
                    Ok(()) => proceed(&later, subjects, argument.borrow(), reply, run),
                    Err(error) => reply.fail(error),
                };
                return view.gate.block(ticket, Box::new(resume));
            }
        }
    }
    match run(view, argument, &mut reply) {
        Ok(answer) => reply.answer(view.kernel.mode, answer),
        Err(error) => reply.fail(error),
    }
}
