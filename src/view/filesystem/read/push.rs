//! Saves a program that reads many small files from a round trip for each.
//!
//! When first reads come in quick succession, the files beside the one that is being read are
//! pushed into the kernel's page cache before the read is answered.

use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::fs::{FileType, Mode, OFlags};

use super::content::read_at;
use crate::sys::signature::is_recent;
use crate::view::filesystem::table::Name;
use crate::view::filesystem::{Attr, Cache, Ino, Stat, View};

/// Beyond this size, the round trip is a small part of a read.
const SMALL: u64 = 128 << 10;
/// This many first reads, each within `GAP` of the last, make a sweep.
const SWEEP: u32 = 3;
const GAP: Duration = Duration::from_millis(20);
/// How long a read may be kept waiting, which matters when the disk is cold.
const BUDGET: Duration = Duration::from_millis(2);

/// The last first read, and how many came in quick succession before it.
#[derive(Default)]
pub(in crate::view::filesystem) struct Sweep(Mutex<(Option<Instant>, u32)>);

impl Sweep {
    fn goes_on(&self) -> bool {
        let (last, count) = &mut *self.0.lock();
        let quick = last
            .replace(Instant::now())
            .is_some_and(|last| last.elapsed() < GAP);
        *count = if quick { count.saturating_add(1) } else { 1 };
        *count >= SWEEP
    }
}

pub(in crate::view::filesystem) fn is_worth_pushing(attr: &Attr) -> bool {
    attr.kind == FileType::RegularFile && (1..=SMALL).contains(&attr.size)
}

impl View {
    pub(super) fn push_siblings(&self, ino: Ino) {
        let Some(parent) = self.table.lock().mark_read(ino) else {
            return;
        };
        if self.cache == Cache::None || !self.sweep.goes_on() {
            return;
        }
        // A push waits for a read of the same page, so only one thread may ever be at it.
        let Some(_alone) = self.waiting_for_pages.try_lock() else {
            return;
        };
        if self.is_real(ino) {
            self.push_real(parent);
        } else {
            self.push_indexed(parent);
        }
    }

    fn unread(&self, directory: Ino) -> impl Iterator<Item = (Ino, Name)> {
        let start = Instant::now();
        std::iter::from_fn(move || {
            (start.elapsed() < BUDGET).then(|| self.table.lock().next_unread(directory))?
        })
    }

    fn push_indexed(&self, directory: Ino) -> Option<()> {
        let (tree, path) = self.table.lock().entry(directory).ok()?;
        let flags = OFlags::RDONLY | OFlags::CLOEXEC;
        let real = rustix::fs::open(tree.real_path(&path)?, flags, Mode::empty()).ok()?;
        let listed = tree.find(&path)?;
        for (ino, name) in self.unread(directory) {
            // After a switch, or an edit, the node may be for another file than this tree's.
            let table = self.table.lock();
            if !table
                .get(ino)
                .is_ok_and(|node| table.is_unedited_entry_of(node, &tree))
            {
                continue;
            }
            drop(table);
            let entry = listed.child(&name)?;
            let source = entry.origin().map_or(&*name, AsRef::as_ref);
            let file = rustix::fs::openat(&real, source, flags, Mode::empty()).ok()?;
            self.kernel()
                .store(ino, &read_at(file, 0, entry.size() as usize).ok()?);
        }
        Some(())
    }

    fn push_real(&self, directory: Ino) -> Option<()> {
        let path = {
            let table = self.table.lock();
            table
                .view_path(directory)
                .filter(|_| table.is_watched(directory))?
        };
        let (real, shown) = (
            self.handle(directory).ok()?,
            self.kernel().open_directory(&path).ok()?,
        );
        for (ino, name) in self.unread(directory) {
            let Some(_lease) = shut_out_writers(&shown, &name, ino) else {
                continue;
            };
            let flags = OFlags::RDONLY
                | OFlags::NOFOLLOW
                | OFlags::NONBLOCK
                | OFlags::NOCTTY
                | OFlags::CLOEXEC;
            let Ok(file) = rustix::fs::openat(&real, &*name, flags, Mode::empty()) else {
                continue;
            };
            let stat = Stat::of(&file).ok()?;
            let attr = stat.attr(ino);
            let is_known = || self.table.lock().is_current(ino, &stat);
            if !is_worth_pushing(&attr) || is_recent(attr.changed) || !is_known() {
                continue;
            }
            self.kernel()
                .store(ino, &read_at(&file, 0, attr.size as usize).ok()?);
            // A change beside the view may have been dealt with before this landed.
            if !is_known() {
                self.kernel().drop_content(ino);
            }
        }
        Some(())
    }
}

/// Takes a read lease on a file in the view, which lasts until the descriptor is closed.
///
/// A push would overwrite what someone has just written to the same page, and the daemon is not
/// told who has a file open. The kernel knows: it grants the lease only if nobody has the file
/// open for writing, and makes anyone who then tries wait for it.
fn shut_out_writers(directory: impl AsFd, name: &Name, ino: Ino) -> Option<OwnedFd> {
    use rustix::fs::{AtFlags, ResolveFlags, StatxFlags};
    /// Missing from `libc`; the same on every architecture that Rust supports.
    const F_SETSIG: i32 = 10;

    let (flags, resolve) = (
        OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC,
        ResolveFlags::CACHED | ResolveFlags::NO_SYMLINKS | ResolveFlags::NO_XDEV,
    );
    let file = rustix::fs::openat2(directory, &**name, flags, Mode::empty(), resolve).ok()?;
    let cached = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
    let found = rustix::fs::statx(&file, c"", cached, StatxFlags::INO).ok()?;
    // SAFETY: both calls take an open descriptor and a plain number. The lease's holder gets a
    // signal when a writer comes, and the first call picks one that is ignored by default.
    let leased = found.stx_ino == ino
        && unsafe {
            libc::fcntl(file.as_raw_fd(), F_SETSIG, libc::SIGURG) == 0
                && libc::fcntl(file.as_raw_fd(), libc::F_SETLEASE, libc::F_RDLCK) == 0
        };
    leased.then_some(file)
}
