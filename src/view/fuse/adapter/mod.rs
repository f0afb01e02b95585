//! Takes each request past the gate to the view, and its answer back.

mod requests;

use std::borrow::Borrow;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use fuser::{FopenFlags, INodeNo, InitFlags, KernelConfig, Request};
use rustix::io::Result;

use super::Crew;
use super::reply::Reply;
use crate::policy::OperationType;
use crate::view::filesystem::{Admission, Cache, Subject, View};

/// The most that the kernel puts in one request by default.
const MAX_WRITE: u32 = 1 << 20;
const MAX_BACKGROUND: u16 = 256;

pub(super) struct Adapter {
    view: Arc<View>,
    /// How files are opened when the kernel asks.
    open_flags: FopenFlags,
    crew: Arc<Crew>,
}

impl Adapter {
    pub(super) fn new(view: Arc<View>, crew: Arc<Crew>) -> Self {
        Self {
            view,
            crew,
            open_flags: FopenFlags::empty(),
        }
    }

    fn negotiate(&mut self, config: &mut KernelConfig) -> std::io::Result<()> {
        let mut wanted = InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_PARALLEL_DIROPS
            // Without it, the kernel asks for an extended attribute before every write.
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2;
        let offered = config.capabilities();
        match self.view.cache() {
            Cache::Full => {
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

    /// Answers a request once the policy allows each of its `operations`, now or later.
    /// `argument` is copied only if it has to wait.
    fn serve<R: Reply, A: ToOwned<Owned: Send + 'static> + ?Sized + 'static>(
        &self,
        request: &Request,
        operations: &[(INodeNo, OperationType)],
        argument: &A,
        reply: R,
        run: impl FnOnce(&View, &A, &mut R) -> Result<R::Answer> + Send + 'static,
    ) {
        let _turn = self.crew.take_turn();
        let pid = request.pid();
        let subject = |&(ino, operation): &(INodeNo, OperationType)| Subject {
            pid,
            ino: ino.0,
            operation,
        };
        let subjects = match self.view.is_own(pid) {
            true => Vec::new(),
            false => operations.iter().rev().map(subject).collect(),
        };
        // A panic drops the reply, which answers `EIO`.
        let _ = catch_unwind(AssertUnwindSafe(|| {
            proceed(&self.view, subjects, argument, reply, run)
        }));
    }
}

fn proceed<R: Reply, A: ToOwned<Owned: Send + 'static> + ?Sized + 'static>(
    view: &Arc<View>,
    mut subjects: Vec<Subject>,
    argument: &A,
    mut reply: R,
    run: impl FnOnce(&View, &A, &mut R) -> Result<R::Answer> + Send + 'static,
) {
    while let Some(subject) = subjects.pop() {
        match view.admit(subject) {
            Admission::Pass => {}
            Admission::Refuse(error) => return reply.fail(error),
            Admission::Hold(ticket) => {
                let (later, argument) = (Arc::clone(view), argument.to_owned());
                let resume = move |outcome: Result<()>| match outcome {
                    Ok(()) => proceed(&later, subjects, argument.borrow(), reply, run),
                    Err(error) => reply.fail(error),
                };
                return view.park(ticket, Box::new(resume));
            }
        }
    }
    match run(view, argument, &mut reply) {
        Ok(answer) => reply.answer(view.cache(), answer),
        Err(error) => reply.fail(error),
    }
}
