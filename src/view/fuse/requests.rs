//! One method for each kind of request. Locks are not among them: the kernel keeps those itself.

use std::ffi::OsStr;
use std::path::Path;
use std::time::SystemTime;

use fuser::{
    BsdFileFlags, Errno, FileHandle, Filesystem, FopenFlags, Generation, INodeNo, IoctlFlags,
    KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData,
    ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyOpen, ReplyStatfs, ReplyWrite,
    ReplyXattr, Request, TimeOrNow, WriteFlags,
};
use rustix::fs::{FallocateFlags, XattrFlags};

use super::adapter::Adapter;
use super::attr::{file_attr, timestamps};
use super::reply::lifetime;
use crate::policy::OperationType::{
    Create, Getattr, Lookup, Open, Opendir, Read, Readdir, Readlink, Unlink, Write,
};
use crate::view::filesystem::{self, AttrChange, Cache, Caller, NewNode, View, stub};

fn caller(request: &Request) -> Caller {
    Caller {
        pid: request.pid(),
        uid: request.uid().unwrap_or(u32::MAX),
        gid: request.gid().unwrap_or(u32::MAX),
    }
}

impl Adapter {
    fn make(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        new: NewNode,
        reply: ReplyEntry,
    ) {
        let is_own = self.is_own(request);
        let caller = caller(request);
        self.serve(
            request,
            &[(parent, Create)],
            name,
            reply,
            move |view, name, _| {
                let found = if is_own {
                    stub(matches!(new, NewNode::Directory { .. }))
                } else {
                    view.names.create(caller, parent.0, name, &new)?
                };
                Ok(filesystem::Lookup::Found(found))
            },
        );
    }

    fn make_open(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        new: NewNode,
        reply: ReplyCreate,
    ) {
        let caller = caller(request);
        let flags = self.open_flags;
        self.serve(
            request,
            &[(parent, Create)],
            name,
            reply,
            move |view, name, _| {
                view.check_cookie(caller.pid, parent.0, name)?;
                let found = view.names.create(caller, parent.0, name, &new)?;
                if view.kernel.mode == Cache::None {
                    view.descriptors.open(found.attr.ino)?;
                }
                Ok((found, flags))
            },
        );
    }

    fn remove(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        is_directory: bool,
        reply: ReplyEmpty,
    ) {
        let is_own = self.is_own(request);
        let caller = caller(request);
        self.serve(
            request,
            &[(parent, Unlink)],
            name,
            reply,
            move |view, name, _| {
                if is_own {
                    return view.stubs.allow_change();
                }
                view.names.remove(caller, parent.0, name, is_directory)
            },
        );
    }

    /// Where the kernel caches, `ENOSYS` makes the kernel open everything by itself from then on.
    fn open_with(
        &self,
        request: &Request,
        ino: INodeNo,
        operation: crate::policy::OperationType,
        flags: FopenFlags,
        reply: ReplyOpen,
    ) {
        if self.view.kernel.mode != Cache::None {
            return reply.error(Errno::ENOSYS);
        }
        self.serve(
            request,
            &[(ino, operation)],
            &(),
            reply,
            move |view: &View, (), _| view.descriptors.open(ino.0).map(|()| flags),
        );
    }
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        self.negotiate(config)
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let is_own = self.is_own(request);
        let pid = request.pid();
        // The gate holds the lookups in `.bin/`, but not those for a program that lies elsewhere.
        let is_exempt = self.view.gate.is_search_for_other_program(parent.0, name);
        let operations = [(parent, Lookup)];
        let operations = if is_exempt { &[][..] } else { &operations };
        self.serve(request, operations, name, reply, move |view, name, _| {
            if is_own && let Some(answer) = view.stubs.lookup(parent.0, name) {
                return Ok(answer);
            }
            view.namespace.lookup_for(pid, parent.0, name)
        });
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        self.view.namespace.forget(ino.0, count);
    }

    fn getattr(&self, request: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let is_own = self.is_own(request);
        self.serve(
            request,
            &[(ino, Getattr)],
            &(),
            reply,
            move |view, (), _| match view.namespace.getattr(ino.0) {
                Err(error) if is_own => view.stubs.getattr(ino.0).ok_or(error),
                answer => answer,
            },
        );
    }

    fn setattr(
        &self,
        request: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        accessed: Option<TimeOrNow>,
        modified: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        drop_privileges: bool,
        reply: ReplyAttr,
    ) {
        if self.is_own(request) {
            return self.getattr(request, ino, None, reply);
        }
        let times = timestamps(accessed, modified);
        let change = AttrChange {
            mode,
            uid,
            gid,
            size,
            times,
            drop_privileges,
        };
        self.serve(request, &[(ino, Write)], &(), reply, move |view, (), _| {
            view.files.set_attr(ino.0, &change)
        });
    }

    fn readlink(&self, request: &Request, ino: INodeNo, reply: ReplyData) {
        self.serve(
            request,
            &[(ino, Readlink)],
            &(),
            reply,
            move |view, (), _| view.content.read_link(ino.0),
        );
    }

    fn mknod(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        device: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        self.make(
            request,
            parent,
            name,
            NewNode::Special { mode, device },
            reply,
        );
    }

    fn mkdir(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        self.make(request, parent, name, NewNode::Directory { mode }, reply);
    }

    fn symlink(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        _: Owner,
        reply: ReplyEntry,
    ) {
        self.make(
            request,
            parent,
            name,
            NewNode::Symlink(target.to_owned()),
            reply,
        );
    }

    fn create(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        flags: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        let exclusive = flags & libc::O_EXCL != 0;
        self.make_open(
            request,
            parent,
            name,
            NewNode::File { mode, exclusive },
            reply,
        );
    }

    fn tmpfile(
        &self,
        request: &Request,
        parent: INodeNo,
        mode: u32,
        _: u32,
        _: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        self.make_open(
            request,
            parent,
            OsStr::new(""),
            NewNode::Nameless { mode },
            reply,
        );
    }

    fn link(
        &self,
        request: &Request,
        ino: INodeNo,
        parent: INodeNo,
        name: &OsStr,
        reply: ReplyEntry,
    ) {
        self.serve(
            request,
            &[(parent, Create)],
            name,
            reply,
            move |view, name, _| {
                view.names
                    .link(ino.0, parent.0, name)
                    .map(filesystem::Lookup::Found)
            },
        );
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(request, parent, name, false, reply);
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(request, parent, name, true, reply);
    }

    fn rename(
        &self,
        request: &Request,
        from: INodeNo,
        name: &OsStr,
        to: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let is_own = self.is_own(request);
        let new_name = new_name.to_owned();
        let flags = rustix::fs::RenameFlags::from_bits_retain(flags.bits());
        self.serve(
            request,
            &[(from, Unlink), (to, Create)],
            name,
            reply,
            move |view, name, _| {
                if is_own {
                    return view.stubs.allow_change();
                }
                view.names.rename((from.0, name), (to.0, &new_name), flags)
            },
        );
    }

    fn open(&self, request: &Request, ino: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        self.open_with(request, ino, Open, self.open_flags, reply);
    }

    fn opendir(&self, request: &Request, ino: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        self.open_with(request, ino, Opendir, FopenFlags::empty(), reply);
    }

    fn release(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.view.descriptors.release(ino.0);
        reply.ok();
    }

    fn releasedir(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        self.view.descriptors.release(ino.0);
        reply.ok();
    }

    fn read(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.serve(request, &[(ino, Read)], &(), reply, move |view, (), _| {
            view.content.read(ino.0, offset, size as usize)
        });
    }

    fn write(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        flags: WriteFlags,
        opened: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let appends =
            opened.0 & libc::O_APPEND != 0 && !flags.contains(WriteFlags::FUSE_WRITE_CACHE);
        let write = filesystem::Write {
            offset: (!appends).then_some(offset),
            drop_privileges: flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID),
        };
        self.serve(
            request,
            &[(ino, Write)],
            data,
            reply,
            move |view, data, _| view.files.write(ino.0, &write, data),
        );
    }

    fn fallocate(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        length: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let mode = FallocateFlags::from_bits_retain(mode.cast_unsigned());
        self.serve(request, &[(ino, Write)], &(), reply, move |view, (), _| {
            view.files.allocate(ino.0, mode, offset, length)
        });
    }

    fn fsync(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        data_only: bool,
        reply: ReplyEmpty,
    ) {
        self.serve(request, &[], &(), reply, move |view, (), _| {
            view.files.sync(ino.0, data_only)
        });
    }

    fn fsyncdir(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        data_only: bool,
        reply: ReplyEmpty,
    ) {
        self.fsync(request, ino, handle, data_only, reply);
    }

    fn readdirplus(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        reply: ReplyDirectoryPlus,
    ) {
        self.serve(
            request,
            &[(ino, Readdir)],
            &(),
            reply,
            move |view, (), reply| {
                view.namespace.list(ino.0, offset, |offset, name, found| {
                    let attr_ttl = lifetime(view.kernel.mode, found.keep_attr);
                    let name_ttl = lifetime(view.kernel.mode, found.keep_name);
                    let attr = file_attr(&found.attr);
                    reply.add_with_ttls(
                        attr.ino,
                        offset,
                        name,
                        &attr_ttl,
                        &name_ttl,
                        &attr,
                        Generation(0),
                    )
                })
            },
        );
    }

    fn statfs(&self, request: &Request, ino: INodeNo, reply: ReplyStatfs) {
        self.serve(request, &[], &(), reply, move |view, (), _| {
            view.content.free_space(ino.0)
        });
    }

    fn getxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        room: u32,
        reply: ReplyXattr,
    ) {
        self.serve(
            request,
            &[(ino, Getattr)],
            name,
            reply,
            move |view, name, _| Ok((view.content.xattr(ino.0, Some(name))?, room)),
        );
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        self.serve(
            request,
            &[(ino, Getattr)],
            &(),
            reply,
            move |view, (), _| Ok((view.content.xattr(ino.0, None)?, room)),
        );
    }

    fn setxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let caller = caller(request);
        let value = value.to_owned();
        let flags = XattrFlags::from_bits_retain(flags.cast_unsigned());
        self.serve(
            request,
            &[(ino, Write)],
            name,
            reply,
            move |view, name, _| {
                view.files
                    .set_xattr(caller, ino.0, name, Some((&value, flags)))
            },
        );
    }

    fn removexattr(&self, request: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let caller = caller(request);
        self.serve(
            request,
            &[(ino, Write)],
            name,
            reply,
            move |view, name, _| view.files.set_xattr(caller, ino.0, name, None),
        );
    }

    /// Every `isatty` comes here, and `fuser`'s own answer would log each one.
    fn ioctl(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        _: u32,
        _: &[u8],
        _: u32,
        reply: ReplyIoctl,
    ) {
        reply.error(Errno::ENOTTY);
    }
}
