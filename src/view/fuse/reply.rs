//! The view's answers, as FUSE replies.

use std::time::{Duration, UNIX_EPOCH};

use fuser::{
    FileHandle, FopenFlags, Generation, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectoryPlus,
    ReplyEmpty, ReplyEntry, ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr,
};
use rustix::fs::{FileType, StatVfs};
use rustix::io::Errno;

use super::attr::{errno, file_attr};
use crate::view::filesystem::{Attr, Cache, Found, Lookup};

/// The view says when something changes, so nothing has to run out.
const FOR_EVER: Duration = Duration::from_secs(1 << 30);

/// How long the kernel may keep what the view says that it may `keep`.
pub(super) fn lifetime(cache: Cache, keep: bool) -> Duration {
    if keep && cache != Cache::None {
        FOR_EVER
    } else {
        Duration::ZERO
    }
}

pub(super) trait Reply: Send + 'static {
    type Answer;
    fn answer(self, cache: Cache, answer: Self::Answer);
    fn fail(self, error: Errno);
}

macro_rules! reply {
    ($reply:ty, $answer:ty, |$this:ident, $cache:pat_param, $value:pat_param| $body:expr) => {
        impl Reply for $reply {
            type Answer = $answer;

            fn answer(self, $cache: Cache, $value: $answer) {
                let $this = self;
                $body
            }

            fn fail(self, error: Errno) {
                self.error(errno(error));
            }
        }
    };
}

reply!(ReplyEmpty, (), |reply, _, ()| reply.ok());
reply!(ReplyData, Vec<u8>, |reply, _, data| reply.data(&data));
reply!(ReplyWrite, usize, |reply, _, size| reply
    .written(size as u32));
reply!(ReplyOpen, FopenFlags, |reply, _, flags| reply
    .opened(FileHandle(0), flags));
reply!(ReplyDirectoryPlus, (), |reply, _, ()| reply.ok());

reply!(ReplyAttr, Found, |reply, cache, found| {
    reply.attr(&lifetime(cache, found.keep_attr), &file_attr(&found.attr));
});

reply!(ReplyEntry, Lookup, |reply, cache, lookup| {
    let found = match lookup {
        Lookup::Found(found) => found,
        // Inode zero is the way to say "absent" with a lifetime.
        Lookup::Absent { keep } => {
            let attr = Attr::synthetic(0, FileType::RegularFile, UNIX_EPOCH);
            Found {
                attr,
                keep_name: keep,
                keep_attr: false,
            }
        }
    };
    let attr = lifetime(cache, found.keep_attr);
    let name = lifetime(cache, found.keep_name);
    reply.entry_with_ttls(&attr, &name, &file_attr(&found.attr), Generation(0));
});

reply!(
    ReplyCreate,
    (Found, FopenFlags),
    |reply, cache, (found, flags)| {
        let attr = lifetime(cache, found.keep_attr);
        let name = lifetime(cache, found.keep_name);
        reply.created_with_ttls(
            &attr,
            &name,
            &file_attr(&found.attr),
            Generation(0),
            FileHandle(0),
            flags,
        );
    }
);

// The second part is the room that the caller has. With none, it is asking for the size.
reply!(
    ReplyXattr,
    (Vec<u8>, u32),
    |reply, _, (value, room)| match room {
        0 => reply.size(value.len() as u32),
        _ if value.len() > room as usize => reply.fail(Errno::RANGE),
        _ => reply.data(&value),
    }
);

reply!(ReplyStatfs, StatVfs, |reply, _, space| {
    let StatVfs {
        f_blocks,
        f_bfree,
        f_bavail,
        f_files,
        f_ffree,
        ..
    } = space;
    let [block, name, fragment] =
        [space.f_bsize, space.f_namemax, space.f_frsize].map(|n| n as u32);
    reply.statfs(
        f_blocks, f_bfree, f_bavail, f_files, f_ffree, block, name, fragment,
    );
});
