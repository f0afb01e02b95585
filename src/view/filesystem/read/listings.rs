//! Directory listings that can be resumed without an open handle.
//!
//! An entry's offset is a hash of its name, and entries come in that order. So an offset stays
//! good whatever is added or removed, on any filesystem, and across a switch.

use std::collections::VecDeque;
use std::ffi::{OsStr, OsString};
use std::sync::Arc;

use parking_lot::Mutex;

use crate::view::filesystem::attr::{Ino, hash};

/// The offset of the last entry. It saves reading the directory just to say that it has ended.
pub(super) const END: u64 = i64::MAX as u64;
/// The offsets up to this are those of `.` and `..`.
pub(super) const DOTS: u64 = 2;
/// How many unfinished listings are kept.
const MAX_UNFINISHED: usize = 16;

pub(crate) fn listing_offset(name: &OsStr) -> u64 {
    (hash(name) >> 2) + DOTS + 1
}

/// Names with their offsets, in order.
pub(super) type Listing = Arc<[(u64, OsString)]>;

/// The directories that are part-way through being listed.
#[derive(Default)]
pub(super) struct Listings(Mutex<VecDeque<(Ino, Listing)>>);

impl Listings {
    pub(super) fn start(&self, ino: Ino, names: Vec<OsString>) -> Listing {
        let with_offset = |name: OsString| (listing_offset(&name), name);
        let mut entries: Vec<_> = names.into_iter().map(with_offset).collect();
        entries.sort_unstable();
        entries.dedup();
        let listing = Listing::from(entries);
        let mut listings = self.0.lock();
        listings.retain(|(other, _)| *other != ino);
        listings.push_front((ino, Arc::clone(&listing)));
        listings.truncate(MAX_UNFINISHED);
        listing
    }

    pub(super) fn resume(&self, ino: Ino) -> Option<Listing> {
        let listings = self.0.lock();
        let (_, listing) = listings.iter().find(|(other, _)| *other == ino)?;
        Some(Arc::clone(listing))
    }

    pub(super) fn finish(&self, finished: &Listing) {
        self.0
            .lock()
            .retain(|(_, listing)| !Arc::ptr_eq(listing, finished));
    }
}
