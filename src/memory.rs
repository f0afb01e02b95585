//! Gives memory back to the system.

/// glibc keeps freed memory that lies below anything still in use, unless it is asked.
pub(crate) fn return_free() {
    #[cfg(target_env = "gnu")]
    // SAFETY: `malloc_trim` has no preconditions, and may be called from any thread.
    unsafe {
        libc::malloc_trim(0);
    }
}
