//! Something that happened to one name in the repository.

use crate::sys::inotify::ReadFlags;
use crate::view::filesystem::table::Link;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum NameChange {
    Added,
    Removed,
}

pub(super) struct Event {
    pub(super) link: Link,
    pub(super) flags: ReadFlags,
    /// The same in both halves of a rename.
    pub(super) cookie: u32,
}

impl Event {
    /// An event that was inferred, and not read from inotify.
    pub(super) fn inferred(link: Link, flags: ReadFlags) -> Self {
        Self {
            link,
            flags,
            cookie: 0,
        }
    }

    pub(super) fn name_change(&self) -> Option<NameChange> {
        if self
            .flags
            .intersects(ReadFlags::CREATE | ReadFlags::MOVED_TO)
        {
            Some(NameChange::Added)
        } else if self
            .flags
            .intersects(ReadFlags::DELETE | ReadFlags::MOVED_FROM)
        {
            Some(NameChange::Removed)
        } else {
            None
        }
    }
}
