//! Finds a Bazel server that depends on a mount.

use std::fs;
use std::path::Path;

use crate::sys::proc;

/// The process id of a Bazel server whose workspace is under `point`. Bazel replaces a server whose
/// working directory has been unmounted, and so loses its analysis cache.
pub(crate) fn bazel_server_in(point: &Path) -> Option<u32> {
    let is_server = |pid: &u32| {
        let process = Path::new("/proc").join(pid.to_string());
        // The server calls itself `bazel(WORKSPACE)`.
        fs::read_link(process.join("cwd")).is_ok_and(|cwd| cwd.starts_with(point))
            && proc::command_line(*pid).starts_with("bazel(")
    };
    let entries = fs::read_dir("/proc").ok()?.flatten();
    let mut pids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    pids.find(is_server)
}
