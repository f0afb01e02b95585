//! Finds changes without their events, by comparing all that the kernel knows with the disk.

use std::ffi::OsStr;
use std::time::{Duration, SystemTime};

use rustix::fs::inotify::ReadFlags;

use super::Event;
use crate::view::filesystem::echo::{Echo, Place};
use crate::view::filesystem::table::{Link, TOP};
use crate::view::filesystem::{Ino, NameDrop, Stat, View};

/// How far a file's times may lag behind the clock.
const CLOCK_TICK: Duration = Duration::from_millis(20);

impl View {
    /// A file that the kernel does not know counts as new if it changed after `since`, or if
    /// `revealed` says so of its directory and name.
    pub(in crate::view::filesystem) fn rescan(
        &self,
        since: SystemTime,
        revealed: impl Fn(Ino, &OsStr) -> bool,
    ) {
        let table = self.table.lock();
        let mut directories = table.subtree(TOP);
        directories.retain(|&ino| table.is_watched(ino));
        drop(table);
        // What is in a directory goes before the directory does.
        for &ino in directories.iter().rev() {
            self.rescan_directory(ino, since - CLOCK_TICK, &revealed);
        }
    }

    fn rescan_directory(
        &self,
        ino: Ino,
        since: SystemTime,
        revealed: impl Fn(Ino, &OsStr) -> bool,
    ) {
        let Ok(directory) = self
            .handle(ino)
            .and_then(|handle| self.real_directory(ino, handle))
        else {
            return;
        };
        let mut events = Vec::new();
        let mut note = |name: &OsStr, mut flags: ReadFlags, is_directory: bool| {
            flags.set(ReadFlags::ISDIR, is_directory);
            events.push(Event {
                link: Link::new(ino, name),
                flags,
                cookie: 0,
            });
        };
        let mut hidden = Vec::new();
        let children = self.table.lock().children(ino);
        for (name, child) in children {
            let now = self.stat_in(&directory, &name).ok().flatten();
            let table = self.table.lock();
            let same = now.filter(|now| {
                table
                    .get(child)
                    .is_ok_and(|node| node.identity == now.identity())
            });
            match same {
                Some(now) if now.is_directory() || table.version(child) == Some(now.version()) => {}
                Some(_) => note(&name, ReadFlags::MODIFY, false),
                None => {
                    let is_directory = table.is_directory(child);
                    // It may have moved, so it is not reported as deleted.
                    note(&name, ReadFlags::MOVED_FROM, is_directory);
                    now.inspect(|now| note(&name, ReadFlags::CREATE, now.is_directory()));
                    if directory.hides(&name) {
                        let place = Place::of(&table, &Link::new(ino, &name));
                        hidden.extend(place.map(|place| Echo::Delete {
                            place,
                            is_directory,
                            node: None,
                        }));
                    }
                }
            }
        }
        for name in directory.names().unwrap_or_default() {
            if self.table.lock().child(ino, &name).is_some() {
                continue;
            }
            match self.stat_in(&directory, &name) {
                Ok(Some(now)) if now.attr(ino).changed >= since || revealed(ino, &name) => {
                    note(&name, ReadFlags::CREATE, now.is_directory());
                }
                // The kernel may remember it as absent all the same.
                _ => self.drop_name(ino, &name, NameDrop::Expire),
            }
        }
        self.reconcile(&events);
        self.echoes.queue(hidden);
        self.kernel().drop_content(ino);
    }

    /// Notices that the repository or an output directory has been removed or replaced, which
    /// nothing watches.
    pub(super) fn check_anchors(&self) {
        let children = self.table.lock().children(TOP);
        for (name, ino) in children {
            let Some(path) = self.anchor(&name) else {
                continue;
            };
            let now = Stat::at(rustix::fs::CWD, path.join("."))
                .ok()
                .map(|stat| stat.identity());
            let mut table = self.table.lock();
            if table.get(ino).is_ok_and(|node| Some(node.identity) != now) {
                table.unlink(&Link::new(TOP, &name));
                drop(table);
                self.drop_name(TOP, &name, NameDrop::Invalidate);
                self.touch_virtual_directories();
            }
        }
    }
}
