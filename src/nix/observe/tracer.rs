//! Reports the paths that child processes use, through seccomp's user notification.
//!
//! The kernel pauses each system call that names a path until the supervising thread lets it go on.
//! That needs no privilege, no helper program and no cooperation from Nix, and it works under the
//! default profiles of container runtimes. It needs Linux 5.5. This observes a program that we trust;
//! it is not a sandbox.

use std::fs;
use std::io;
use std::mem::offset_of;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::path::Path;
use std::sync::{LazyLock, mpsc};

use libc::{c_int, seccomp_data, seccomp_notif, sock_filter};
use rustix::event::{PollFd, PollFlags, poll};

use super::access::{Access, call_numbers, decode};

/// The `AUDIT_ARCH` value of the system calls that [`call_numbers`] lists.
const ARCHITECTURE: Option<u32> = if cfg!(target_arch = "x86_64") {
    Some(0xc000_003e)
} else if cfg!(target_arch = "aarch64") {
    Some(0xc000_00b7)
} else {
    None
};

/// `SECCOMP_USER_NOTIF_FD_SYNC_WAKE_UP`: switch between the two threads on one processor.
const SYNC_WAKE_UP: u64 = 1;

/// How a paused call goes on.
pub(crate) enum Verdict<'a> {
    Allow,
    /// It fails with `ENOENT`.
    Missing,
    /// An `open` gets this path instead.
    Open(&'a Path),
}

/// Why nothing can be traced on this machine, if that is so.
pub(crate) fn obstacle() -> Option<&'static str> {
    static OBSTACLE: LazyLock<Option<String>> = LazyLock::new(|| {
        let outcome = trace(|| fs::metadata("/"), |_| Verdict::Allow);
        let cause = outcome.and_then(|looked| looked).err()?;
        Some(format!("seccomp notification is not available: {cause}"))
    });
    OBSTACLE.as_deref()
}

/// Runs `work` on a thread of its own, and calls `supervise` for each access by that thread or by
/// any process that it starts. If tracing cannot be set up, `work` is not run.
pub(crate) fn trace<'a, T: Send>(
    work: impl FnOnce() -> T + Send,
    mut supervise: impl FnMut(&Access) -> Verdict<'a>,
) -> io::Result<T> {
    let (finished, unfinished) = io::pipe()?;
    let (sender, listener) = mpsc::channel();
    std::thread::scope(|scope| {
        // A filter belongs to one thread and its descendants, and can never be removed.
        let traced = move || {
            let _unfinished = unfinished;
            sender.send(install_filter()?).map_err(io::Error::other)?;
            Ok(work())
        };
        let builder = std::thread::Builder::new().name("traced".into());
        let worker = builder.spawn_scoped(scope, traced)?;
        // Once the listener is closed, paused calls fail, so the worker cannot hang.
        let served = listener.recv().map_or(Ok(()), |listener| {
            serve(listener, &finished, &mut supervise)
        });
        match worker.join() {
            Ok(result) => served.and(result),
            Err(panic) => std::panic::resume_unwind(panic),
        }
    })
}

fn install_filter() -> io::Result<OwnedFd> {
    let architecture = ARCHITECTURE.ok_or(io::ErrorKind::Unsupported)?;
    let instruction = |code: u32, k: u32, if_equal: usize, otherwise: usize| sock_filter {
        code: code as u16,
        jt: if_equal as u8,
        jf: otherwise as u8,
        k,
    };
    let load = |offset| instruction(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, offset, 0, 0);
    let compare = libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K;
    let calls = call_numbers();
    let mut program = vec![
        load(offset_of!(seccomp_data, arch) as u32),
        instruction(compare, architecture, 0, calls.len() + 1),
        load(offset_of!(seccomp_data, nr) as u32),
    ];
    for (index, number) in calls.iter().enumerate() {
        program.push(instruction(compare, *number as u32, calls.len() - index, 0));
    }
    program.push(instruction(libc::BPF_RET, libc::SECCOMP_RET_ALLOW, 0, 0));
    program.push(instruction(
        libc::BPF_RET,
        libc::SECCOMP_RET_USER_NOTIF,
        0,
        0,
    ));
    let header = libc::sock_fprog {
        len: program.len() as u16,
        filter: program.as_mut_ptr(),
    };

    rustix::thread::set_no_new_privs(true)?;
    // Without SPEC_ALLOW, older kernels slow a filtered program down with Spectre mitigations.
    let always = libc::SECCOMP_FILTER_FLAG_NEW_LISTENER | libc::SECCOMP_FILTER_FLAG_SPEC_ALLOW;
    // From Linux 5.19, a signal need not interrupt a call that is being handled.
    for flags in [
        always | libc::SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV,
        always,
    ] {
        let mode = libc::SECCOMP_SET_MODE_FILTER;
        // SAFETY: `header` describes `program`, and both outlive the call.
        let listener = unsafe { libc::syscall(libc::SYS_seccomp, mode, flags, &raw const header) };
        if listener >= 0 {
            // SAFETY: the call returned a new descriptor, which nothing else owns.
            return Ok(unsafe { OwnedFd::from_raw_fd(listener as c_int) });
        }
    }
    Err(io::Error::last_os_error())
}

fn serve<'a>(
    listener: OwnedFd,
    finished: &io::PipeReader,
    supervise: &mut impl FnMut(&Access) -> Verdict<'a>,
) -> io::Result<()> {
    let descriptor = listener.as_raw_fd();
    // SAFETY: the request takes a plain number. Linux before 6.6 refuses it, and is only slower.
    unsafe {
        libc::ioctl(
            descriptor,
            libc::SECCOMP_IOCTL_NOTIF_SET_FLAGS,
            SYNC_WAKE_UP,
        )
    };
    loop {
        let mut polled = [
            PollFd::new(&listener, PollFlags::IN),
            PollFd::new(finished, PollFlags::IN),
        ];
        rustix::io::retry_on_intr(|| poll(&mut polled, None))?;
        if !polled[0].revents().contains(PollFlags::IN) || !polled[1].revents().is_empty() {
            return Ok(());
        }
        // SAFETY: all zeros is a valid value of this plain structure, and the kernel requires it.
        let mut call: seccomp_notif = unsafe { std::mem::zeroed() };
        // SAFETY: the request writes one `seccomp_notif`.
        let received =
            unsafe { libc::ioctl(descriptor, libc::SECCOMP_IOCTL_NOTIF_RECV, &raw mut call) };
        let handled = check(received).and_then(|_| {
            let verdict = decode(&call).map_or(Verdict::Allow, |access| supervise(&access));
            respond(descriptor, call.id, &verdict)
        });
        match handled {
            // The caller was killed or interrupted in the meantime.
            Err(error) if matches!(error.raw_os_error(), Some(libc::ENOENT | libc::EINTR)) => {}
            other => other?,
        }
    }
}

fn respond(listener: c_int, id: u64, verdict: &Verdict<'_>) -> io::Result<()> {
    let mut response = libc::seccomp_notif_resp {
        id,
        val: 0,
        error: 0,
        flags: 0,
    };
    match verdict {
        Verdict::Allow => response.flags = libc::SECCOMP_USER_NOTIF_FLAG_CONTINUE as u32,
        Verdict::Missing => response.error = -libc::ENOENT,
        Verdict::Open(path) => match add_descriptor(listener, id, path) {
            Ok(number) => response.val = number.into(),
            Err(_) => response.error = -libc::EACCES,
        },
    }
    // SAFETY: the request reads one `seccomp_notif_resp`.
    check(unsafe { libc::ioctl(listener, libc::SECCOMP_IOCTL_NOTIF_SEND, &raw mut response) })?;
    Ok(())
}

/// Opens `path` in the paused process, and returns the number that it has there.
fn add_descriptor(listener: c_int, id: u64, path: &Path) -> io::Result<c_int> {
    let file = fs::File::open(path)?;
    let request = libc::seccomp_notif_addfd {
        id,
        flags: 0,
        srcfd: file.as_raw_fd() as u32,
        newfd: 0,
        newfd_flags: libc::O_CLOEXEC as u32,
    };
    // SAFETY: the request reads one `seccomp_notif_addfd`, whose descriptor is open.
    check(unsafe {
        libc::ioctl(
            listener,
            libc::SECCOMP_IOCTL_NOTIF_ADDFD,
            &raw const request,
        )
    })
}

fn check(result: c_int) -> io::Result<c_int> {
    if result < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(result)
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;
    use crate::nix::observe::access::Operation;

    #[test]
    fn a_child_is_seen_and_can_be_kept_out_of_a_directory() {
        let top = tempfile::tempdir().unwrap();
        let top = top.path().canonicalize().unwrap();
        let empty = top.join("empty");
        for directory in [&empty, &top.join("masked"), &top.join("masked/inside")] {
            fs::create_dir(directory).unwrap();
        }
        fs::write(top.join("file"), "text").unwrap();
        let mut seen = Vec::new();
        let mut shell = Command::new("sh");
        let script = "cat file; test -e absent; ls masked; test -e masked/inside || echo ' gone'";
        shell.args(["-c", script]).current_dir(&top);
        let supervise = |access: &Access| {
            let path = access.path.clone().unwrap_or_default();
            let name = path.strip_prefix(&top).unwrap_or(Path::new(""));
            seen.push((access.operation, name.to_owned()));
            match (access.operation, name.to_str().unwrap()) {
                (Operation::OpenDirectory, "masked") => Verdict::Open(&empty),
                (_, "masked/inside") => Verdict::Missing,
                _ => Verdict::Allow,
            }
        };
        let output = trace(|| shell.output().unwrap(), supervise).unwrap();
        assert_eq!(output.stdout, b"text gone\n");
        for (operation, name) in [
            (Operation::Read, "file"),
            (Operation::Stat, "absent"),
            (Operation::List, "empty"),
        ] {
            assert!(seen.contains(&(operation, name.into())), "{name}");
        }
    }
}
