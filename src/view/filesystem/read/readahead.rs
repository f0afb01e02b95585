//! Saves a program that reads many small files from a round trip for each.
//!
//! When first reads come in quick succession, the siblings of the file that is being read are
//! stored in the kernel's page cache before the read is answered.

use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::buffer::spare_capacity;
use rustix::fs::{AtFlags, Mode, OFlags, ResolveFlags, StatxFlags};
use rustix::io::Result;

use super::scan_detector::ScanDetector;
use crate::view::filesystem::attr::Ino;
use crate::view::filesystem::disk::Descriptors;
use crate::view::filesystem::kernel_cache::KernelCache;
use crate::view::filesystem::stat::Stat;
use crate::view::filesystem::table::{Name, Node, SharedTable};

/// How long a read may be kept waiting, which matters when the disk is cold.
const BUDGET: Duration = Duration::from_millis(2);

pub(crate) struct Readahead {
    table: SharedTable,
    descriptors: Descriptors,
    kernel: Arc<KernelCache>,
    scan: Mutex<ScanDetector>,
    /// Told of a directory in a cell whose whole tree seems to be wanted.
    on_tree_scan: Box<dyn Fn(Ino) + Send + Sync>,
}

impl Readahead {
    pub(crate) fn new(
        descriptors: Descriptors,
        kernel: Arc<KernelCache>,
        on_tree_scan: Box<dyn Fn(Ino) + Send + Sync>,
    ) -> Self {
        Self {
            table: descriptors.table.clone(),
            descriptors,
            kernel,
            scan: Mutex::default(),
            on_tree_scan,
        }
    }

    pub(super) fn note_read(&self, ino: Ino) {
        let mut table = self.table.lock();
        let Some(parent) = table.mark_read(ino).filter(|_| self.kernel.caches()) else {
            return;
        };
        let is_on_disk = table.is_on_disk(ino);
        let mut directories: Vec<_> = table.ancestors(parent).map(|(ino, _)| ino).collect();
        drop(table);
        directories.reverse();
        let mut scan = self.scan.lock();
        if !scan.note_read(directories) {
            return;
        }
        let tree = scan.take_new_tree();
        drop(scan);
        if let Some(tree) =
            tree.filter(|&tree| self.table.lock().get(tree).is_ok_and(Node::is_indexed))
        {
            (self.on_tree_scan)(tree);
        }
        let Some(_turn) = self.kernel.lock_pages(Duration::ZERO) else {
            return;
        };
        if is_on_disk {
            self.store_from_disk(parent);
        } else {
            self.store_from_tree(parent, BUDGET);
        }
    }

    pub(crate) fn is_scanning(&self) -> bool {
        self.scan.lock().is_scanning()
    }

    /// The unread files of a directory, for as long as the budget lasts.
    fn unread(&self, directory: Ino, budget: Duration) -> impl Iterator<Item = (Ino, Name)> {
        let start = Instant::now();
        std::iter::from_fn(move || {
            (start.elapsed() < budget).then(|| self.table.lock().next_unread(directory))?
        })
    }

    /// Stores the unread small files of a directory in a cell, and gives the memory that they take.
    pub(crate) fn store_from_tree(&self, directory: Ino, budget: Duration) -> Option<u64> {
        let mut unread = self.unread(directory, budget).peekable();
        unread.peek()?;
        let (tree, path) = self.table.lock().entry(directory).ok()?;
        let flags = OFlags::RDONLY | OFlags::CLOEXEC;
        let stored = rustix::fs::open(tree.real_path(&path)?, flags, Mode::empty()).ok()?;
        let listed = tree.find(&path)?;
        let mut buffer = Vec::new();
        let mut total = 0;
        for (ino, name) in unread {
            // After a switch, or an edit, the node may be for another file than this tree's.
            if !self.table.lock().is_unedited_entry_of(ino, &tree) {
                continue;
            }
            let entry = listed.child(&name)?;
            let source = entry.origin().map_or(&*name, AsRef::as_ref);
            let file = rustix::fs::openat(&stored, source, flags, Mode::empty()).ok()?;
            // Asking for one byte more shows a file that has grown. A damaged one is left to its
            // own read, which reports it.
            buffer.clear();
            buffer.reserve(entry.size() as usize + 1);
            rustix::io::read(file, spare_capacity(&mut buffer)).ok()?;
            if buffer.len() as u64 == entry.size() {
                self.kernel.store(ino, &buffer);
                total += entry.size().next_multiple_of(4096);
            }
        }
        Some(total)
    }

    fn store_from_disk(&self, directory: Ino) -> Option<()> {
        let path = self.table.lock().view_path(directory)?;
        let on_disk = self.descriptors.handle(directory).ok()?;
        let in_view = self.kernel.open_directory(&path).ok()?;
        let flags =
            OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
        for (ino, name) in self.unread(directory, BUDGET) {
            let Some(_lease) = take_read_lease(&in_view, &name, ino) else {
                continue;
            };
            let Ok(file) = rustix::fs::openat(&on_disk, &*name, flags, Mode::empty()) else {
                continue;
            };
            let stat = Stat::of(&file).ok()?;
            let attr = stat.attr(ino);
            let is_current = || self.table.lock().is_current(ino, &stat);
            if !attr.is_small_file() || stat.stable_version().is_none() || !is_current() {
                continue;
            }
            self.table.lock().note_cache_fill(ino);
            self.kernel
                .store(ino, &read_at(&file, 0, attr.size as usize).ok()?);
            // A direct change may have been dealt with before these pages landed.
            if !is_current() {
                self.kernel.drop_content(ino);
            }
        }
        Some(())
    }
}

/// The kernel takes a short answer for the end of the file, so this gives one only there.
pub(super) fn read_at(file: impl AsFd, offset: u64, size: usize) -> Result<Vec<u8>> {
    let mut data = Vec::with_capacity(size);
    while data.len() < size {
        let at = offset + data.len() as u64;
        if rustix::io::pread(&file, spare_capacity(&mut data), at)? == 0 {
            break;
        }
    }
    data.truncate(size);
    Ok(data)
}

/// Takes a read lease on a file in the view, which lasts until the descriptor is closed.
///
/// Storing a page would overwrite what someone has just written to it, and the daemon is not told
/// who has a file open. The kernel knows: it grants the lease only if nobody has the file open for
/// writing, and makes anyone who then tries wait for it.
fn take_read_lease(directory: impl AsFd, name: &Name, ino: Ino) -> Option<OwnedFd> {
    /// Missing from `libc`; the same on every architecture that Rust supports.
    const F_SETSIG: i32 = 10;

    let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let resolve = ResolveFlags::CACHED | ResolveFlags::NO_SYMLINKS | ResolveFlags::NO_XDEV;
    let file = rustix::fs::openat2(directory, &**name, flags, Mode::empty(), resolve).ok()?;
    let cached = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
    let found = rustix::fs::statx(&file, c"", cached, StatxFlags::INO).ok()?;
    // SAFETY: both calls take an open descriptor and a plain number. The lease's holder gets a
    // signal when a writer comes, and the first call picks one that is ignored by default.
    let is_leased = found.stx_ino == ino
        && unsafe {
            libc::fcntl(file.as_raw_fd(), F_SETSIG, libc::SIGURG) == 0
                && libc::fcntl(file.as_raw_fd(), libc::F_SETLEASE, libc::F_RDLCK) == 0
        };
    is_leased.then_some(file)
}
