//! The kinds of file that a request can create.

use std::ffi::OsStr;
use std::path::PathBuf;
use std::sync::Arc;

use rustix::fs::{FileType, Mode, OFlags};
use rustix::io::Result;

use crate::view::filesystem::table::{Access, Handle};

/// Something to create. A mode has had the caller's umask taken from it.
#[derive(Debug, Clone)]
pub(crate) enum NewNode {
    /// Without `exclusive`, a file that has just appeared in the repository is opened instead.
    File {
        mode: u32,
        exclusive: bool,
    },
    /// A file with no name, for `O_TMPFILE`.
    Nameless {
        mode: u32,
    },
    Directory {
        mode: u32,
    },
    Special {
        mode: u32,
        device: u32,
    },
    Symlink(PathBuf),
}

impl NewNode {
    pub(super) fn mode(&self) -> Option<u32> {
        match *self {
            Self::File { mode, .. } | Self::Nameless { mode } => Some(mode),
            Self::Directory { mode } | Self::Special { mode, .. } => Some(mode),
            Self::Symlink(_) => None,
        }
    }

    /// Whether it is a device, a FIFO or a socket.
    pub(super) fn is_special(&self) -> bool {
        matches!(*self, Self::Special { mode, .. } if !FileType::from_raw_mode(mode).is_file())
    }

    pub(super) fn make(&self, directory: &Handle, name: &OsStr) -> Result<Arc<Handle>> {
        let mode = Mode::from_raw_mode(self.mode().unwrap_or_default());
        let open = |name: &OsStr, flags: OFlags| {
            rustix::fs::openat(directory, name, flags | OFlags::CLOEXEC, mode)
        };
        match *self {
            Self::File { .. } => {
                // A read-only file can be written only through the descriptor that made it.
                let (flags, access) = if mode.intersects(Mode::WUSR | Mode::XUSR) {
                    (OFlags::RDONLY, Access::Read)
                } else {
                    (OFlags::RDWR, Access::ReadWrite)
                };
                let fd = open(name, flags | OFlags::CREATE | OFlags::EXCL)?;
                return Ok(Handle::new(fd, access));
            }
            Self::Nameless { .. } => {
                let fd = open(OsStr::new("."), OFlags::TMPFILE | OFlags::RDWR)?;
                let reader = Handle::new(fd, Access::ReadWrite).reopen(OFlags::RDONLY)?;
                return Ok(Handle::new(reader, Access::Read));
            }
            Self::Directory { .. } => rustix::fs::mkdirat(directory, name, mode)?,
            Self::Special { mode: raw, device } => {
                rustix::fs::mknodat(
                    directory,
                    name,
                    FileType::from_raw_mode(raw),
                    mode,
                    device.into(),
                )?;
            }
            Self::Symlink(ref target) => rustix::fs::symlinkat(target, directory, name)?,
        }
        Handle::at(directory, name)
    }
}
