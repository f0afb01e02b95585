//! Translates between the kernel and a step's view.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use fuser::{
    BsdFileFlags, FileHandle, Filesystem, FopenFlags, Generation, INodeNo, InitFlags, KernelConfig,
    LockOwner, Notifier, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData,
    ReplyDirectory, ReplyEmpty, ReplyEntry, ReplyOpen, ReplyStatfs, ReplyWrite, Request, TimeOrNow,
    WriteFlags,
};
use parking_lot::Mutex;
use rustix::fs::{AtFlags, OFlags, Timespec, Timestamps, UTIME_NOW, UTIME_OMIT};
use rustix::io::{Errno, Result};

use super::filesystem::{Change, TracedFilesystem, errno_of};
use super::handles::{Entries, Handle};
use super::nodes::synthetic_directory;
use super::trace::Trace;
use crate::view::filesystem::Attr;
use crate::view::fuse::attr::{errno, file_attr, file_type};
use crate::view::fuse::session::Session;

const FOR_EVER: Duration = Duration::from_secs(u32::MAX as u64);
const FILE_FLAGS: FopenFlags = FopenFlags::FOPEN_KEEP_CACHE.union(FopenFlags::FOPEN_NOFLUSH);
/// In a listing, for an entry that was never looked up.
const UNKNOWN_INODE: u64 = u32::MAX as u64;

#[derive(Clone)]
pub(crate) struct Adapter {
    /// Empty once the step has ended.
    view: Arc<Mutex<Option<TracedFilesystem>>>,
    notifier: Arc<OnceLock<Notifier>>,
}

impl Adapter {
    /// The view is mounted until the session is dropped.
    pub(crate) fn mount(
        view: TracedFilesystem,
        point: &Path,
    ) -> crate::error::Result<(Self, Session)> {
        let adapter = Self {
            view: Arc::new(Mutex::new(Some(view))),
            notifier: Arc::default(),
        };
        let session = Session::start(|_| adapter.clone(), point, false, Box::new(|| ()))?;
        adapter.notifier.get_or_init(|| session.notifier());
        Ok((adapter, session))
    }

    /// Opens a file, and saves the round trip of its first read. No read can be holding the pages
    /// that this fills, since the file has no other handle and the view is locked.
    fn open_and_cache(
        &self,
        view: &mut TracedFilesystem,
        ino: INodeNo,
        flags: OpenFlags,
    ) -> Result<u64> {
        let handle = view.open(ino.0, OFlags::from_bits_retain(flags.0 as u32))?;
        if let Some((notifier, bytes)) = self.notifier.get().zip(view.first_content(ino.0, handle))
        {
            // If it fails, the kernel asks.
            let _ = notifier.store(ino, 0, &bytes);
        }
        Ok(handle)
    }

    /// After this the stage cannot change, even if a process of the step has outlived it.
    pub(crate) fn close(&self) -> Trace {
        self.view
            .lock()
            .take()
            .map(|view| view.trace)
            .unwrap_or_default()
    }

    /// Runs one operation on the view, and logs it if it fails.
    fn with<T>(
        &self,
        operation: &str,
        act: impl FnOnce(&mut TracedFilesystem) -> Result<T>,
    ) -> Result<T> {
        let result = self
            .view
            .lock()
            .as_mut()
            .ok_or(Errno::NOTCONN)
            .and_then(act);
        result.inspect_err(|cause| tracing::debug!("{operation} failed in a step's view: {cause}"))
    }
}

/// Answers with the error, or calls a method of the reply.
macro_rules! answer {
    ($reply:ident, $result:expr, |$value:pat_param| $method:ident $arguments:tt) => {
        match $result {
            Ok($value) => $reply.$method $arguments,
            Err(error) => $reply.error(errno(error)),
        }
    };
}

fn entry(reply: ReplyEntry, result: Result<Attr>) {
    answer!(reply, result, |attr| entry(
        &FOR_EVER,
        &file_attr(&attr),
        Generation(0)
    ));
}

fn timespec(time: Option<TimeOrNow>) -> Timespec {
    let special = |tv_nsec| Timespec { tv_sec: 0, tv_nsec };
    let span = |duration: Duration| Timespec::try_from(duration).unwrap_or_default();
    match time {
        None => special(UTIME_OMIT),
        Some(TimeOrNow::Now) => special(UTIME_NOW),
        Some(TimeOrNow::SpecificTime(time)) => time
            .duration_since(SystemTime::UNIX_EPOCH)
            .map_or_else(|before| -span(before.duration()), span),
    }
}

// One line for each signature: most of their parameters are of no use here.
#[rustfmt::skip]
impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        let wanted = InitFlags::FUSE_PARALLEL_DIROPS | InitFlags::FUSE_CACHE_SYMLINKS;
        let _ = config.add_capabilities(wanted & config.capabilities());
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        // Inode 0 lets the kernel remember that the name is absent.
        let absent = || Attr { ino: 0, ..synthetic_directory() };
        entry(reply, self.with("lookup", |view| view.lookup(parent.0, name)).map(|found| found.unwrap_or_else(absent)));
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        answer!(reply, self.with("getattr", |view| view.attributes(ino.0)), |attr| attr(&FOR_EVER, &file_attr(&attr)));
    }

    fn setattr(
        &self, _: &Request, ino: INodeNo, mode: Option<u32>, _: Option<u32>, _: Option<u32>, size: Option<u64>,
        accessed: Option<TimeOrNow>, modified: Option<TimeOrNow>, _: Option<SystemTime>, handle: Option<FileHandle>,
        _: Option<SystemTime>, _: Option<SystemTime>, _: Option<SystemTime>, _: Option<BsdFileFlags>, _: bool,
        reply: ReplyAttr,
    ) {
        let times = Timestamps { last_access: timespec(accessed), last_modification: timespec(modified) };
        let times = accessed.or(modified).map(|_| times);
        let change = Change { mode, size, times, handle: handle.map(|handle| handle.0) };
        answer!(reply, self.with("setattr", |view| view.change(ino.0, &change)), |attr| attr(&FOR_EVER, &file_attr(&attr)));
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        answer!(reply, self.with("readlink", |view| view.read_link(ino.0)), |target| data(target.as_os_str().as_bytes()));
    }

    fn mknod(&self, _: &Request, parent: INodeNo, name: &OsStr, _: u32, _: u32, _: u32, _: Owner, reply: ReplyEntry) {
        entry(reply, self.with("mknod", |view| view.make_special(parent.0, name)));
    }

    fn mkdir(&self, _: &Request, parent: INodeNo, name: &OsStr, mode: u32, _: u32, _: Owner, reply: ReplyEntry) {
        entry(reply, self.with("mkdir", |view| view.make_directory(parent.0, name, mode)));
    }

    fn symlink(&self, _: &Request, parent: INodeNo, name: &OsStr, target: &Path, _: Owner, reply: ReplyEntry) {
        entry(reply, self.with("symlink", |view| view.symlink(parent.0, name, target)));
    }

    fn link(&self, _: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        entry(reply, self.with("link", |view| view.link(ino.0, parent.0, name)));
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        answer!(reply, self.with("unlink", |view| view.remove(parent.0, name, AtFlags::empty())), |()| ok());
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        answer!(reply, self.with("rmdir", |view| view.remove(parent.0, name, AtFlags::REMOVEDIR)), |()| ok());
    }

    fn rename(
        &self, _: &Request, parent: INodeNo, name: &OsStr, new_parent: INodeNo, new_name: &OsStr,
        flags: RenameFlags, _: Option<Owner>, reply: ReplyEmpty,
    ) {
        let flags = rustix::fs::RenameFlags::from_bits_retain(flags.bits());
        answer!(reply, self.with("rename", |view| view.rename((parent.0, name), (new_parent.0, new_name), flags)), |()| ok());
    }

    fn create(
        &self, _: &Request, parent: INodeNo, name: &OsStr, mode: u32, _: u32, _: i32, _: bool, _: Owner,
        reply: ReplyCreate,
    ) {
        answer!(reply, self.with("create", |view| view.create(parent.0, name, mode)), |(attr, handle)|
            created(&FOR_EVER, &file_attr(&attr), Generation(0), FileHandle(handle), FILE_FLAGS));
    }

    fn open(&self, _: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let result = self.with("open", |view| self.open_and_cache(view, ino, flags));
        answer!(reply, result, |handle| opened(FileHandle(handle), FILE_FLAGS));
    }

    fn read(
        &self, _: &Request, _: INodeNo, handle: FileHandle, offset: u64, size: u32, _: OpenFlags,
        _: Option<LockOwner>, reply: ReplyData,
    ) {
        let result = self.with("read", |view| view.handles.file(handle.0)).and_then(|file| {
            let mut bytes = Vec::with_capacity(size as usize);
            // A short answer would tell the kernel that the file ends there.
            while bytes.len() < size as usize {
                let offset = offset + bytes.len() as u64;
                if rustix::io::pread(&file, rustix::buffer::spare_capacity(&mut bytes), offset)? == 0 {
                    break;
                }
            }
            bytes.truncate(size as usize);
            Ok(bytes)
        });
        answer!(reply, result, |bytes| data(&bytes));
    }

    fn write(
        &self, _: &Request, _: INodeNo, handle: FileHandle, offset: u64, bytes: &[u8], _: WriteFlags, _: OpenFlags,
        _: Option<LockOwner>, reply: ReplyWrite,
    ) {
        let result = self.with("write", |view| view.handles.file(handle.0)?.write_all_at(bytes, offset).map_err(errno_of));
        answer!(reply, result, |()| written(bytes.len() as u32));
    }

    fn release(
        &self, _: &Request, _: INodeNo, handle: FileHandle, _: OpenFlags, _: Option<LockOwner>, _: bool,
        reply: ReplyEmpty,
    ) {
        answer!(reply, self.with("release", |view| { view.handles.release(handle.0); Ok(()) }), |()| ok());
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let result = self.with("opendir", |view| Ok(view.handles.add(Handle::Directory(Entries::default()))));
        answer!(reply, result, |handle| opened(FileHandle(handle), FopenFlags::empty()));
    }

    fn readdir(&self, _: &Request, ino: INodeNo, handle: FileHandle, offset: u64, mut reply: ReplyDirectory) {
        let result = self.with("readdir", |view| {
            let entries = view.entries(ino.0, handle.0, offset)?;
            for (index, (name, kind)) in entries.iter().enumerate().skip(offset as usize) {
                let child = view.nodes.child(ino.0, name).unwrap_or(UNKNOWN_INODE);
                if reply.add(INodeNo(child), index as u64 + 1, file_type(*kind), name) {
                    break;
                }
            }
            Ok(())
        });
        answer!(reply, result, |()| ok());
    }

    fn releasedir(&self, _: &Request, _: INodeNo, handle: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        answer!(reply, self.with("releasedir", |view| { view.handles.release(handle.0); Ok(()) }), |()| ok());
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        answer!(reply, self.with("statfs", |view| rustix::fs::fstatvfs(&view.stage.directory)), |s| statfs(
            s.f_blocks, s.f_bfree, s.f_bavail, s.f_files, s.f_ffree,
            s.f_bsize as u32, s.f_namemax as u32, s.f_frsize as u32));
    }
}
