//! Finds changes without their events, by comparing all that the kernel knows with the disk.

use std::ffi::OsStr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use rustix::fs::CWD;

use super::event::Event;
use super::reconciler::Reconciler;
use crate::sys::inotify::ReadFlags;
use crate::view::filesystem::attr::Ino;
use crate::view::filesystem::disk::DiskDirectory;
use crate::view::filesystem::events::{Location, SyntheticEvent};
use crate::view::filesystem::kernel::NameDrop;
use crate::view::filesystem::read::TopLevel;
use crate::view::filesystem::stat::Stat;
use crate::view::filesystem::table::{Link, TOP};

/// How far a file's times may lag behind the clock.
const CLOCK_TICK: Duration = Duration::from_millis(20);

pub(crate) struct Rescanner {
    pub(crate) reconciler: Arc<Reconciler>,
    pub(crate) top: Arc<TopLevel>,
}

fn inferred(link: &Link, mut flags: ReadFlags, is_directory: bool) -> Event {
    flags.set(ReadFlags::ISDIR, is_directory);
    Event::inferred(link.clone(), flags)
}

impl Rescanner {
    /// A file that the kernel does not know counts as new if it changed after `since`, or if
    /// `is_revealed` says so of its directory and name.
    pub(crate) fn rescan(&self, since: SystemTime, is_revealed: impl Fn(Ino, &OsStr) -> bool) {
        let Reconciler {
            table,
            kernel,
            disk,
            events: queue,
            ..
        } = &*self.reconciler;
        let mut directories = table.lock().subtree(TOP);
        directories.retain(|&ino| table.lock().is_watched(ino));
        // What is in a directory goes before the directory does.
        for &ino in directories.iter().rev() {
            let Ok(directory) = disk.open_directory(ino) else {
                continue;
            };
            let (mut events, newly_hidden) = self.compare_known(&directory);
            for name in directory.names().unwrap_or_default() {
                if table.lock().child(ino, &name).is_some() {
                    continue;
                }
                let is_new = |now: &Stat| {
                    now.attr(ino).changed >= since - CLOCK_TICK || is_revealed(ino, &name)
                };
                match disk.stat(&directory, &name).ok().flatten().filter(is_new) {
                    Some(now) => events.push(inferred(
                        &Link::new(ino, &name),
                        ReadFlags::CREATE,
                        now.is_directory(),
                    )),
                    // The kernel may remember it as absent all the same.
                    None => kernel.invalidate_name(ino, &name, NameDrop::Expire),
                }
            }
            self.reconciler.reconcile(&events);
            queue.push(newly_hidden);
            kernel.drop_content(ino);
        }
    }

    /// What has happened to the known entries of a directory, and the events for those that are
    /// now hidden, which reconciling would leave out.
    fn compare_known(&self, directory: &DiskDirectory) -> (Vec<Event>, Vec<SyntheticEvent>) {
        let Reconciler { table, disk, .. } = &*self.reconciler;
        let mut events = Vec::new();
        let mut newly_hidden = Vec::new();
        let children = table.lock().children(directory.ino);
        for (name, child) in children {
            let link = Link::new(directory.ino, &name);
            let now = disk.stat(directory, &name).ok().flatten();
            let table = table.lock();
            let identity = table.get(child).map(|node| node.identity);
            if let Some(now) = now.filter(|now| Ok(now.identity()) == identity) {
                if !table.is_current(child, &now) {
                    events.push(inferred(&link, ReadFlags::MODIFY, false));
                }
                continue;
            }
            let is_directory = table.is_directory(child);
            // It may have moved, so it is not reported as deleted.
            events.push(inferred(&link, ReadFlags::MOVED_FROM, is_directory));
            if let Some(now) = now {
                events.push(inferred(&link, ReadFlags::CREATE, now.is_directory()));
            }
            if directory.hides(&name)
                && let Some(location) = Location::of(&table, &link)
            {
                newly_hidden.push(SyntheticEvent::Delete {
                    location,
                    is_directory,
                    node: None,
                });
            }
        }
        (events, newly_hidden)
    }

    /// Notices that the repository or an output directory has been removed or replaced, which
    /// nothing watches.
    pub(super) fn check_top_level(&self) {
        let Reconciler { table, kernel, .. } = &*self.reconciler;
        let children = table.lock().children(TOP);
        for (name, ino) in children {
            let Some(path) = self.top.source_directory(&name) else {
                continue;
            };
            let now = Stat::at(CWD, path.join(".")).map(|stat| stat.identity());
            let mut table = table.lock();
            if table.get(ino).is_ok_and(|node| Ok(node.identity) != now) {
                table.unlink(&Link::new(TOP, &name));
                drop(table);
                kernel.invalidate_name(TOP, &name, NameDrop::Invalidate);
                self.top.touch();
            }
        }
    }
}
