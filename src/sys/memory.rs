//! Gives memory back to the system.

/// glibc keeps freed memory that lies below anything still in use, unless it is asked.
pub(crate) fn return_free() {
    #[cfg(target_env = "gnu")]
    // SAFETY: `malloc_trim` has no preconditions, and may be called from any thread.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// Once a large block has been freed, glibc raises its thresholds, and then keeps tens of megabytes
/// at the top of each thread's heap, where [`return_free`] does not reach. Setting them stops that.
/// It concerns the whole process, so the library leaves it to the program.
pub(crate) fn fix_thresholds() {
    #[cfg(target_env = "gnu")]
    for threshold in [libc::M_MMAP_THRESHOLD, libc::M_TRIM_THRESHOLD] {
        /// Above the largest read.
        const BYTES: i32 = 2 << 20;
        // SAFETY: `mallopt` takes plain numbers, and the program has yet to start a second thread.
        unsafe { libc::mallopt(threshold, BYTES) };
    }
}
