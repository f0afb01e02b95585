//! The kernel's cache of the view, and the care that invalidating it takes.

use std::ffi::OsStr;
use std::ops::Deref;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use super::attr::Ino;
use super::gate::WaitQueue;
use super::kernel::{Kernel, NameDrop};
use super::options::Cache;

/// Dereferences to the [`Kernel`], and waits for it while the mount is still being made.
pub(crate) struct KernelCache {
    pub(crate) mode: Cache,
    kernel: OnceLock<Box<dyn Kernel>>,
    waiters: Arc<WaitQueue>,
    page_wait: Mutex<()>,
}

impl KernelCache {
    pub(crate) fn new(mode: Cache, waiters: Arc<WaitQueue>) -> Self {
        Self {
            mode,
            kernel: OnceLock::new(),
            waiters,
            page_wait: Mutex::default(),
        }
    }

    pub(crate) fn connect(&self, kernel: Box<dyn Kernel>) {
        self.kernel.get_or_init(|| kernel);
    }

    pub(crate) fn caches(&self) -> bool {
        self.mode != Cache::None
    }

    /// Whether a request is the preloader's.
    pub(crate) fn is_preload_request(&self, pid: u32) -> bool {
        let kernel = self.kernel.get();
        kernel.is_some_and(|kernel| kernel.is_listing_thread(pid))
    }

    /// Whether the daemon itself makes a request, to raise an event.
    pub(crate) fn is_own_request(&self, pid: u32) -> bool {
        let kernel = self.kernel.get();
        kernel.is_some_and(|kernel| kernel.is_syscall_thread(pid))
    }

    /// Like [`Kernel::drop_name`], but a caller that the gate holds cannot keep it waiting.
    pub(crate) fn invalidate_name(&self, parent: Ino, name: &OsStr, how: NameDrop) {
        if self.caches() {
            let invalidate = || self.drop_name(parent, name, how);
            self.waiters.while_needing_lock(parent, invalidate);
        }
    }

    /// The right to store or drop pages while answering a request. Either may wait for reads, so
    /// only one thread has the right, and the others stay free to answer those reads.
    pub(crate) fn lock_pages(&self, timeout: Duration) -> Option<MutexGuard<'_, ()>> {
        self.page_wait.try_lock_for(timeout)
    }
}

impl Deref for KernelCache {
    type Target = dyn Kernel;

    fn deref(&self) -> &Self::Target {
        self.kernel.wait().as_ref()
    }
}
