//! The answers to the daemon's own requests.
//!
//! To delete what is gone, the kernel must first find it; to create what is there, it must not. So
//! those lookups get a false answer that the kernel may not keep, and everyone else the truth.

use std::ffi::OsStr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::UNIX_EPOCH;

use parking_lot::Mutex;
use rustix::fs::FileType;
use rustix::io::{Errno, Result};

use crate::view::filesystem::attr::{Attr, Found, Ino, Lookup};
use crate::view::filesystem::kernel_cache::KernelCache;
use crate::view::filesystem::table::{Link, SharedTable};

/// Stubs are not in the table. Their numbers start here, and are odd for directories.
const FIRST_STUB: Ino = 1 << 53;

/// A file that is nowhere, and that the kernel must look up again before it uses it.
pub(crate) fn stub(is_directory: bool) -> Found {
    static NEXT: AtomicU64 = AtomicU64::new(FIRST_STUB);
    let ino = NEXT.fetch_add(2, Ordering::Relaxed) + Ino::from(is_directory);
    placeholder(ino, kind_of_stub(ino))
}

/// The attributes of a [`stub`], if `ino` is one.
pub(crate) fn stub_attributes(ino: Ino) -> Option<Found> {
    (ino >= FIRST_STUB).then(|| placeholder(ino, kind_of_stub(ino)))
}

fn kind_of_stub(ino: Ino) -> FileType {
    if ino % 2 == 1 {
        FileType::Directory
    } else {
        FileType::RegularFile
    }
}

fn placeholder(ino: Ino, kind: FileType) -> Found {
    Found::new(Attr::synthetic(ino, kind, UNIX_EPOCH), false)
}

#[derive(Clone, Copy)]
pub(super) enum Answer {
    Absent,
    /// The given node, or else a stub.
    Present {
        is_directory: bool,
        node: Option<Ino>,
    },
}

/// The false answer for one name.
pub(super) struct StubLookup {
    pub(super) link: Link,
    answer: Answer,
    /// The system call is about this name, and must not go ahead until it has had this answer.
    is_required: bool,
}

impl StubLookup {
    /// For a name that the system call acts on.
    pub(super) fn operand(link: Link, answer: Answer) -> Self {
        Self {
            link,
            answer,
            is_required: true,
        }
    }

    /// For a directory on the path to such a name.
    pub(super) fn on_the_way(link: Link, answer: Answer) -> Self {
        Self {
            link,
            answer,
            is_required: false,
        }
    }
}

/// The false answers for the system call that the daemon is making.
pub(crate) struct StubLookups {
    table: SharedTable,
    kernel: Arc<KernelCache>,
    current: Mutex<Vec<StubLookup>>,
}

impl StubLookups {
    pub(crate) fn new(table: SharedTable, kernel: Arc<KernelCache>) -> Self {
        Self {
            table,
            kernel,
            current: Mutex::default(),
        }
    }

    pub(super) fn set(&self, lookups: Vec<StubLookup>) {
        *self.current.lock() = lookups;
    }

    /// `None` if this name is to be answered truthfully.
    pub(crate) fn lookup(&self, parent: Ino, name: &OsStr) -> Option<Lookup> {
        let mut current = self.current.lock();
        let is_for_name =
            |stub: &&mut StubLookup| stub.link.parent == parent && *stub.link.name == *name;
        let found = current.iter_mut().find(is_for_name)?;
        found.is_required = false;
        let Answer::Present { is_directory, node } = found.answer else {
            return Some(Lookup::Absent { keep: false });
        };
        drop(current);
        let known = node.and_then(|ino| Some((ino, self.table.lock().count_lookup(ino).ok()?)));
        let Some((ino, kind)) = known else {
            return Some(Lookup::Found(stub(is_directory)));
        };
        if kind != FileType::Directory {
            // The kernel ignores attributes that an invalidation has overtaken. A false size would
            // cut the file short for whoever has it open.
            self.kernel.drop_attributes(ino);
        }
        Some(Lookup::Found(placeholder(ino, kind)))
    }

    /// Attributes for a directory that is gone from the disk.
    pub(crate) fn getattr(&self, ino: Ino) -> Option<Found> {
        let is_directory = self.table.lock().is_directory(ino);
        is_directory.then(|| placeholder(ino, FileType::Directory))
    }

    /// Lets a removal or a rename succeed, unless the kernel has come to it by a true answer.
    pub(crate) fn allow_change(&self) -> Result<()> {
        if self.current.lock().iter().any(|stub| stub.is_required) {
            return Err(Errno::AGAIN);
        }
        Ok(())
    }
}
