//! The system calls that name a path, and how to read that path from a paused caller.

use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use libc::{c_int, c_long, seccomp_notif};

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

/// The numbers of the calls that [`decode`] knows.
pub(super) fn call_numbers() -> Vec<c_long> {
    CALLS.iter().map(|(number, ..)| *number).collect()
}

/// `None` for a call that names no path, such as an `fstat`.
pub(super) fn decode(call: &seccomp_notif) -> Option<Access> {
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
