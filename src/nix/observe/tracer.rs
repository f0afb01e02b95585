//! Reports the paths that child processes use, through seccomp's user notification.
//!
//! The kernel pauses each system call that names a path until the supervising thread lets it go on.
//! That needs no privilege, no helper program and no cooperation from Nix, and it works under the
//! default profiles of container runtimes. It needs Linux 5.5. This observes a program that we trust;
//! it is not a sandbox.

use std::ffi::OsString;
use std::fs;
use std::io;
use std::mem::offset_of;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::sync::{LazyLock, mpsc};

use libc::{c_int, c_long, seccomp_data, seccomp_notif, sock_filter};
use rustix::event::{PollFd, PollFlags, poll};

/// The `AUDIT_ARCH` value of the system calls that [`CALLS`] numbers.
const ARCHITECTURE: Option<u32> = if cfg!(target_arch = "x86_64") {
    Some(0xc000_003e)
} else if cfg!(target_arch = "aarch64") {
    Some(0xc000_00b7)
} else {
    None
};

/// `SECCOMP_USER_NOTIF_FD_SYNC_WAKE_UP`: switch between the two threads on one processor.
const SYNC_WAKE_UP: u64 = 1;
/// No page is smaller, so a read that stops at a multiple of this never crosses into a hole.
const PAGE: u64 = 4096;

/// How a system call takes its arguments.
#[derive(Clone, Copy)]
enum Shape {
    /// `(directory, path, flags)`.
    Open,
    /// `(directory, path, pointer to flags)`.
    OpenHow,
    /// `(directory, path, ...)`, with the `AT_` flags at this index.
    StatFlags(usize),
    /// `(directory, path, ...)`.
    Stat { follows: bool },
    /// `(descriptor, ...)`.
    List,
}

/// Each traced call, its shape, and whether its first argument is a descriptor.
const CALLS: &[(c_long, Shape, bool)] = &[
    (libc::SYS_openat, Shape::Open, true),
    (libc::SYS_openat2, Shape::OpenHow, true),
    #[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
    (libc::SYS_newfstatat, Shape::StatFlags(3), true),
    (libc::SYS_statx, Shape::StatFlags(2), true),
    (libc::SYS_faccessat, Shape::Stat { follows: true }, true),
    (libc::SYS_faccessat2, Shape::StatFlags(3), true),
    (libc::SYS_readlinkat, Shape::Stat { follows: false }, true),
    (libc::SYS_getdents64, Shape::List, true),
    #[cfg(target_arch = "x86_64")]
    (libc::SYS_open, Shape::Open, false),
    #[cfg(target_arch = "x86_64")]
    (libc::SYS_stat, Shape::Stat { follows: true }, false),
    #[cfg(target_arch = "x86_64")]
    (libc::SYS_access, Shape::Stat { follows: true }, false),
    #[cfg(target_arch = "x86_64")]
    (libc::SYS_lstat, Shape::Stat { follows: false }, false),
    #[cfg(target_arch = "x86_64")]
    (libc::SYS_readlink, Shape::Stat { follows: false }, false),
];

/// What a system call is about to do with a path.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Operation {
    Stat,
    OpenDirectory,
    List,
    Read,
    Write,
}

/// One paused system call.
#[derive(Debug)]
pub(crate) struct Access {
    pub(crate) thread: u32,
    pub(crate) operation: Operation,
    /// Absolute, but with its links and `..` unresolved. `None` if the caller could not be read.
    pub(crate) path: Option<PathBuf>,
    /// Whether a link at the end of the path is followed.
    pub(crate) follows: bool,
}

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
    let mut program = vec![
        load(offset_of!(seccomp_data, arch) as u32),
        instruction(compare, architecture, 0, CALLS.len() + 1),
        load(offset_of!(seccomp_data, nr) as u32),
    ];
    for (index, (number, ..)) in CALLS.iter().enumerate() {
        program.push(instruction(compare, *number as u32, CALLS.len() - index, 0));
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

/// `None` for a call that names no path, such as an `fstat`.
fn decode(call: &seccomp_notif) -> Option<Access> {
    let number = c_long::from(call.data.nr);
    let &(_, shape, has_descriptor) = CALLS.iter().find(|known| known.0 == number)?;
    let mut arguments = call.data.args;
    if !has_descriptor {
        arguments.rotate_right(1);
        arguments[0] = libc::AT_FDCWD as u64;
    }
    let (operation, follows) = match shape {
        Shape::Open => classify_open(arguments[2] as c_int),
        Shape::OpenHow => {
            let mut flags = [0; 8];
            read_memory(call.pid, arguments[2], &mut flags);
            classify_open(u64::from_ne_bytes(flags) as c_int)
        }
        Shape::StatFlags(index) => {
            let follows = arguments[index] as c_int & libc::AT_SYMLINK_NOFOLLOW == 0;
            (Operation::Stat, follows)
        }
        Shape::Stat { follows } => (Operation::Stat, follows),
        Shape::List => (Operation::List, true),
    };
    let directory = || match arguments[0] as c_int {
        libc::AT_FDCWD => fs::read_link(format!("/proc/{}/cwd", call.pid)).ok(),
        descriptor => fs::read_link(format!("/proc/{}/fd/{descriptor}", call.pid)).ok(),
    };
    let path = if operation == Operation::List {
        directory()
    } else if arguments[1] == 0 {
        return None;
    } else {
        match read_path(call.pid, arguments[1]) {
            Some(path) if path.as_os_str().is_empty() => return None,
            Some(path) if path.is_relative() => directory().map(|directory| directory.join(path)),
            other => other,
        }
    };
    Some(Access {
        thread: call.pid,
        operation,
        path,
        follows,
    })
}

fn classify_open(flags: c_int) -> (Operation, bool) {
    let operation = if flags & (libc::O_WRONLY | libc::O_RDWR | libc::O_CREAT) != 0 {
        Operation::Write
    } else if flags & libc::O_DIRECTORY != 0 {
        Operation::OpenDirectory
    } else if flags & libc::O_PATH != 0 {
        Operation::Stat
    } else {
        Operation::Read
    };
    (operation, flags & libc::O_NOFOLLOW == 0)
}

fn read_path(thread: u32, mut address: u64) -> Option<PathBuf> {
    let mut path = Vec::new();
    let mut buffer = [0; 256];
    while path.len() < libc::PATH_MAX as usize {
        let wanted = buffer.len().min((PAGE - address % PAGE) as usize);
        let piece = &mut buffer[..wanted];
        if !read_memory(thread, address, piece) {
            return None;
        }
        if let Some(end) = memchr::memchr(0, piece) {
            path.extend_from_slice(&piece[..end]);
            break;
        }
        path.extend_from_slice(piece);
        address += wanted as u64;
    }
    Some(OsString::from_vec(path).into())
}

/// Fills `buffer` from another process, and returns whether that worked.
fn read_memory(thread: u32, address: u64, buffer: &mut [u8]) -> bool {
    let local = libc::iovec {
        iov_base: buffer.as_mut_ptr().cast(),
        iov_len: buffer.len(),
    };
    let remote = libc::iovec {
        iov_base: address as *mut _,
        iov_len: buffer.len(),
    };
    let thread = thread.cast_signed();
    // SAFETY: the kernel writes only to `buffer`, and checks the remote address itself.
    let read =
        unsafe { libc::process_vm_readv(thread, &raw const local, 1, &raw const remote, 1, 0) };
    read == buffer.len().cast_signed()
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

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
