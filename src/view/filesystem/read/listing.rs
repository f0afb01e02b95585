//! Directory listings that can be resumed without an open handle.
//!
//! An entry's offset is a hash of its name, and entries come in that order. So an offset stays
//! good whatever is added or removed, on any filesystem, and across a switch.

use std::collections::VecDeque;
use std::ffi::{OsStr, OsString};
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::fs::FileType;
use rustix::io::{Errno, Result};

use super::{Directory, Found, Lookup};
use crate::view::filesystem::attr::hash;
use crate::view::filesystem::{Attr, Ino, View};

/// The offset of the last entry. It saves reading the directory just to say that it has ended.
const END: u64 = i64::MAX as u64;
/// The offsets up to this are those of `.` and `..`.
const DOTS: u64 = 2;
/// How many unfinished listings are kept.
const UNFINISHED: usize = 16;

type Listing = Arc<[(u64, OsString)]>;

/// The names of directories that are part-way through being listed.
#[derive(Default)]
pub(in crate::view::filesystem) struct Listings(Mutex<VecDeque<(Ino, Listing)>>);

impl Listings {
    fn get(&self, ino: Ino) -> Option<Listing> {
        let listings = self.0.lock();
        Some(Arc::clone(
            &listings.iter().find(|listing| listing.0 == ino)?.1,
        ))
    }

    fn finish(&self, finished: &Listing) {
        self.0
            .lock()
            .retain(|(_, listing)| !Arc::ptr_eq(listing, finished));
    }

    fn put(&self, ino: Ino, listing: Listing) {
        let mut listings = self.0.lock();
        listings.retain(|listing| listing.0 != ino);
        listings.push_front((ino, listing));
        listings.truncate(UNFINISHED);
    }
}

impl View {
    /// Offers `add` the entries after `offset`, each with its own offset, until it says that it
    /// is full. Each one that it takes, other than `.` and `..`, is counted as a lookup.
    pub(crate) fn list(
        &self,
        ino: Ino,
        offset: u64,
        mut add: impl FnMut(u64, &OsStr, &Found) -> bool,
    ) -> Result<()> {
        if offset == END {
            return Ok(());
        }
        let directory = self.directory(ino)?;
        let listing = match self.listings.get(ino).filter(|_| offset > 0) {
            Some(listing) => listing,
            None => {
                let listing = self.read_listing(&directory)?;
                self.listings.put(ino, Arc::clone(&listing));
                listing
            }
        };
        let parent = self
            .table
            .lock()
            .get(ino)?
            .links
            .first()
            .map_or(ino, |link| link.parent);
        let last_dot = if listing.is_empty() { END } else { DOTS };
        for (at, name, ino) in [(1, ".", ino), (last_dot, "..", parent)] {
            let attr = Attr::made_up(ino, FileType::Directory, std::time::UNIX_EPOCH);
            if at > offset && add(at, OsStr::new(name), &Found::new(attr, false)) {
                return Ok(());
            }
        }
        let mut added = offset < DOTS;
        let first = listing.partition_point(|entry| entry.0 <= offset);
        for (index, (at, name)) in listing.iter().enumerate().skip(first) {
            let at = if index + 1 == listing.len() { END } else { *at };
            let found = match self.lookup_in(&directory, name) {
                Ok(Lookup::Found(found)) => found,
                Ok(Lookup::Absent { .. }) => continue,
                // In a directory that cannot be searched, or at a dead mount, there is only a name.
                Err(Errno::ACCESS | Errno::NOTCONN | Errno::STALE) => self.ghost(false),
                // The entries so far have been counted, so they must reach the kernel.
                Err(_) if added => return Ok(()),
                Err(error) => return Err(error),
            };
            if add(at, name, &found) {
                self.forget(found.attr.ino, 1);
                return Ok(());
            }
            added = true;
        }
        self.listings.finish(&listing);
        Ok(())
    }

    fn read_listing(&self, directory: &Directory) -> Result<Listing> {
        let place = |name: OsString| ((hash(&name) >> 2) + DOTS + 1, name);
        let mut listing: Vec<_> = self.names(directory)?.into_iter().map(place).collect();
        listing.sort_unstable();
        listing.dedup();
        Ok(listing.into())
    }
}
