//! The view's attributes and errors, in `fuser`'s types.

use std::time::UNIX_EPOCH;

use fuser::{FileAttr, INodeNo, TimeOrNow};
use rustix::fs::{FileType, Timespec, Timestamps, UTIME_NOW, UTIME_OMIT};

use crate::view::filesystem::Attr;

/// Programs size their reads and writes by this, and each one may be a round trip.
const PREFERRED_IO_SIZE: u32 = 4096;

pub(crate) fn file_attr(attr: &Attr) -> FileAttr {
    FileAttr {
        ino: INodeNo(attr.ino),
        size: attr.size,
        blocks: attr.blocks,
        atime: attr.accessed,
        mtime: attr.modified,
        ctime: attr.changed,
        crtime: attr.changed,
        kind: file_type(attr.kind),
        perm: attr.mode,
        nlink: attr.links,
        uid: attr.uid,
        gid: attr.gid,
        rdev: attr.device,
        blksize: PREFERRED_IO_SIZE,
        flags: 0,
    }
}

pub(crate) fn file_type(kind: FileType) -> fuser::FileType {
    match kind {
        FileType::Directory => fuser::FileType::Directory,
        FileType::Symlink => fuser::FileType::Symlink,
        FileType::Fifo => fuser::FileType::NamedPipe,
        FileType::Socket => fuser::FileType::Socket,
        FileType::CharacterDevice => fuser::FileType::CharDevice,
        FileType::BlockDevice => fuser::FileType::BlockDevice,
        FileType::RegularFile | FileType::Unknown => fuser::FileType::RegularFile,
    }
}

pub(crate) fn errno(error: rustix::io::Errno) -> fuser::Errno {
    fuser::Errno::from_i32(error.raw_os_error())
}

/// `None` if neither time is to be set.
pub(crate) fn timestamps(
    accessed: Option<TimeOrNow>,
    modified: Option<TimeOrNow>,
) -> Option<Timestamps> {
    let special = |tv_nsec| Timespec { tv_sec: 0, tv_nsec };
    let timespec = |time: Option<TimeOrNow>| match time {
        None => special(UTIME_OMIT),
        Some(TimeOrNow::Now) => special(UTIME_NOW),
        Some(TimeOrNow::SpecificTime(time)) => {
            let nanoseconds = match time.duration_since(UNIX_EPOCH) {
                Ok(after) => after.as_nanos().cast_signed(),
                Err(before) => -before.duration().as_nanos().cast_signed(),
            };
            Timespec {
                tv_sec: nanoseconds.div_euclid(1_000_000_000) as i64,
                tv_nsec: nanoseconds.rem_euclid(1_000_000_000) as _,
            }
        }
    };
    accessed.or(modified).map(|_| Timestamps {
        last_access: timespec(accessed),
        last_modification: timespec(modified),
    })
}
