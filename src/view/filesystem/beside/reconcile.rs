//! Brings the table and the kernel in line with the disk, at the names that events point to.

use std::collections::{BTreeSet, HashMap};
use std::ffi::OsStr;
use std::path::Path;

use rustix::fs::inotify::ReadFlags;

use super::{Event, Turn};
use crate::view::filesystem::echo::{Echo, Place};
use crate::view::filesystem::table::{Area, Key, Link};
use crate::view::filesystem::{Ino, NameDrop, ROOT, Stat, View};

/// Never a name in the view. Dropping it only waits for the lookups that are under way.
const NO_NAME: &str = "/";

/// A name, all that happened to it, and what is there now.
struct Sight<'a> {
    link: &'a Link,
    flags: ReadFlags,
    now: Option<Stat>,
    known: Option<Ino>,
}

impl View {
    pub(super) fn reconcile(&self, events: &[Event]) {
        let mut echoes = self.echoes_of(events);
        let mut order = HashMap::new();
        let mut sights: Vec<Sight<'_>> = Vec::new();
        for Event { link, flags, .. } in events {
            let at = *order.entry(link).or_insert_with(|| {
                let known = self.table.lock().child(link.parent, &link.name);
                sights.push(Sight {
                    link,
                    flags: *flags,
                    now: self.stat_name(link),
                    known,
                });
                sights.len() - 1
            });
            sights[at].flags |= *flags;
        }
        // A file that moved must have its new name before it is missed at the old one.
        for sight in &sights {
            if let Some(ino) = self.node_of(sight) {
                self.table.lock().link(ino, sight.link.clone());
            }
        }
        for sight in &sights {
            self.settle_name(sight, &mut echoes);
            self.settle_content(sight, &mut echoes);
        }
        let turned = events.iter().filter(|event| event.turn().is_some());
        for directory in turned
            .map(|event| event.link.parent)
            .collect::<BTreeSet<_>>()
        {
            self.kernel().drop_content(directory);
        }
        self.echoes.queue(echoes);
    }

    pub(super) fn stat_name(&self, link: &Link) -> Option<Stat> {
        let directory = self
            .real_directory(link.parent, self.handle(link.parent).ok()?)
            .ok()?;
        self.stat_in(&directory, &link.name).ok()?
    }

    fn node_of(&self, sight: &Sight<'_>) -> Option<Ino> {
        let key = Key::real(&Area::Source, sight.now.as_ref()?, self.repo_device);
        self.table.lock().find(key)
    }

    fn settle_name(&self, sight: &Sight<'_>, echoes: &mut Vec<Echo>) {
        let Link { parent, name } = sight.link;
        let now = self.node_of(sight);
        if now.is_some() && now == sight.known {
            // On a kernel that cannot expire a name, a working directory would lose its path.
            let is_directory = sight.now.is_some_and(|stat| stat.is_directory());
            let name = if is_directory {
                OsStr::new(NO_NAME)
            } else {
                name
            };
            return self.drop_name(*parent, name, NameDrop::Expire);
        }
        let mut how = NameDrop::Expire;
        if let Some(gone) = sight.known {
            let mut table = self.table.lock();
            if table.child(*parent, name) == Some(gone) {
                table.unlink(sight.link);
            }
            let nameless = table.get(gone).is_ok_and(|node| node.links.is_empty());
            let is_directory = table.is_directory(gone);
            let handle = table.handles.get(gone);
            if nameless && handle.is_none() && sight.flags.contains(ReadFlags::DELETE) {
                // Its inode number may go to a new file at any moment.
                table.bury(gone);
            }
            drop(table);
            let lives = handle.as_ref().and_then(|handle| Stat::of(handle).ok());
            if !nameless || lives.is_some_and(|stat| stat.attr(gone).links > 0) {
                self.kernel().drop_attributes(gone);
            } else if !is_directory {
                how = NameDrop::Delete(gone);
            }
            // A shell may sit in a directory that has moved to where the kernel has never been.
            if nameless
                && is_directory
                && let Some(Ok(path)) = handle.map(|handle| std::fs::read_link(handle.path()))
                && let Ok(path) = path.strip_prefix(&self.repo)
            {
                echoes.push(Echo::Visit(Path::new(ROOT).join(path)));
            }
        }
        self.drop_name(*parent, name, how);
    }

    /// Comes after the name was dropped, so a lookup that was under way has made its node by now.
    fn settle_content(&self, sight: &Sight<'_>, echoes: &mut Vec<Echo>) {
        let (Some(ino), Some(now)) = (self.node_of(sight), sight.now) else {
            return;
        };
        let mut table = self.table.lock();
        let changed = table.version(ino) != Some(now.version());
        table.set_version(ino, now.version());
        let only_closed = sight.flags == ReadFlags::CLOSE_WRITE;
        if only_closed && changed {
            echoes.extend(Place::of(&table, sight.link).map(Echo::Modify));
        }
        drop(table);
        // If that fails, the descriptor goes when the cache next turns over.
        let _ = self.let_run(ino, now.attr(ino).mode.into());
        if now.is_directory() {
            self.kernel().drop_attributes(ino);
        } else if changed || !only_closed {
            self.kernel().drop_content(ino);
        }
    }

    /// The same events, to be raised on the view.
    fn echoes_of(&self, events: &[Event]) -> Vec<Echo> {
        let visible = |event: &&Event| {
            let directory = self
                .handle(event.link.parent)
                .and_then(|handle| self.real_directory(event.link.parent, handle));
            directory.map_or(true, |directory| !directory.hides(&event.link.name))
        };
        let events: Vec<&Event> = events.iter().filter(visible).collect();
        let mut targets: HashMap<u32, &Link> = events
            .iter()
            .filter(|event| event.flags.contains(ReadFlags::MOVED_TO))
            .map(|event| (event.cookie, &event.link))
            .collect();
        let table = self.table.lock();
        let echo = |event: &Event| {
            let place = Place::of(&table, &event.link)?;
            let is_directory = event.flags.contains(ReadFlags::ISDIR);
            let known = table.child(event.link.parent, &event.link.name);
            let node = known.filter(|&ino| is_directory && table.is_directory(ino));
            let moved = event
                .flags
                .intersects(ReadFlags::MOVED_FROM | ReadFlags::MOVED_TO);
            match event.turn() {
                Some(Turn::Left) if moved => Some(match targets.remove(&event.cookie) {
                    Some(to) => Echo::Rename {
                        from: place,
                        to: Place::of(&table, to)?,
                        is_directory,
                        node,
                    },
                    None => Echo::Delete {
                        place,
                        is_directory,
                        node: None,
                    },
                }),
                Some(Turn::Left) => Some(Echo::Delete {
                    place,
                    is_directory,
                    node,
                }),
                Some(Turn::Arrived) if moved && !targets.contains_key(&event.cookie) => None,
                Some(Turn::Arrived) => Some(Echo::Create {
                    place,
                    is_directory,
                }),
                None if event.flags.contains(ReadFlags::MODIFY) => Some(Echo::Modify(place)),
                None => event
                    .flags
                    .contains(ReadFlags::ATTRIB)
                    .then_some(Echo::ChangeAttributes(place)),
            }
        };
        events.into_iter().filter_map(echo).collect()
    }
}
