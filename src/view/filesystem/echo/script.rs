//! The answers to the daemon's own requests.
//!
//! To delete what is gone, the kernel must first find it; to create what is there, it must not. So
//! those lookups get a made-up answer that the kernel may not keep, and everyone else the truth.

use std::ffi::OsStr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::UNIX_EPOCH;

use rustix::fs::FileType;
use rustix::io::{Errno, Result};

use crate::view::filesystem::table::Link;
use crate::view::filesystem::{Attr, Found, Ino, Lookup, View};

/// Ghosts are not in the table. Their numbers start here, and are odd for directories.
const GHOSTS: Ino = 1 << 53;

#[derive(Clone, Copy)]
pub(super) enum Answer {
    Absent,
    /// The directory `node`, or else a ghost.
    Present {
        is_directory: bool,
        node: Option<Ino>,
    },
}

pub(super) struct Cue {
    pub(super) link: Link,
    answer: Answer,
    /// The act is about this name, and must not go ahead on the real file.
    awaited: bool,
}

impl Cue {
    pub(super) fn new(link: Link, answer: Answer, awaited: bool) -> Self {
        Self {
            link,
            answer,
            awaited,
        }
    }
}

#[derive(Default)]
pub(super) struct Script(Vec<Cue>);

impl Script {
    pub(super) fn begin(&mut self, cues: Vec<Cue>) {
        self.0 = cues;
    }
}

fn made_up(ino: Ino, is_directory: bool) -> Found {
    let kind = if is_directory {
        FileType::Directory
    } else {
        FileType::RegularFile
    };
    Found::new(Attr::made_up(ino, kind, UNIX_EPOCH), false)
}

/// The attributes of a [ghost](View::ghost), if `ino` is one.
pub(in crate::view::filesystem) fn ghost_attributes(ino: Ino) -> Option<Found> {
    (ino >= GHOSTS).then(|| made_up(ino, ino % 2 == 1))
}

impl View {
    /// Whether a request comes from the daemon itself, and must be answered by the `own_` methods.
    pub(crate) fn is_own(&self, pid: u32) -> bool {
        self.kernel.get().is_some_and(|kernel| kernel.is_own(pid))
    }

    /// A file that is nowhere, and that the kernel must look up again before it uses it.
    pub(crate) fn ghost(&self, is_directory: bool) -> Found {
        static NEXT: AtomicU64 = AtomicU64::new(GHOSTS);
        made_up(
            NEXT.fetch_add(2, Ordering::Relaxed) + Ino::from(is_directory),
            is_directory,
        )
    }

    pub(crate) fn own_lookup(&self, parent: Ino, name: &OsStr) -> Result<Lookup> {
        let mut script = self.echoes.script.lock();
        let cue = script
            .0
            .iter_mut()
            .find(|cue| cue.link.parent == parent && *cue.link.name == *name);
        let answer = cue.map(|cue| {
            cue.awaited = false;
            cue.answer
        });
        drop(script);
        match answer {
            None => self.lookup(parent, name),
            Some(Answer::Absent) => Ok(Lookup::Absent { keep: false }),
            Some(Answer::Present { is_directory, node }) => {
                let node = node.filter(|&ino| self.table.lock().count_lookup(ino).is_ok());
                Ok(Lookup::Found(node.map_or_else(
                    || self.ghost(is_directory),
                    |ino| made_up(ino, true),
                )))
            }
        }
    }

    pub(crate) fn own_getattr(&self, ino: Ino) -> Result<Found> {
        self.getattr(ino)
            .or_else(|error| match self.table.lock().is_directory(ino) {
                true => Ok(made_up(ino, true)),
                false => Err(error),
            })
    }

    /// Lets a removal or a rename succeed, unless the kernel has come to it by a true answer.
    pub(crate) fn own_change(&self) -> Result<()> {
        match self.echoes.script.lock().0.iter().any(|cue| cue.awaited) {
            true => Err(Errno::AGAIN),
            false => Ok(()),
        }
    }
}
