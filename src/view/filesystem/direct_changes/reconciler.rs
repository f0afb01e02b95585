//! Brings the table and the kernel in line with the disk, at the names that events point to.

use std::collections::{BTreeSet, HashMap};
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::event::Event;
use super::translate::translate;
use crate::sys::inotify::ReadFlags;
use crate::view::filesystem::attr::Ino;
use crate::view::filesystem::disk::DiskFiles;
use crate::view::filesystem::events::{EventQueue, Location, SyntheticEvent};
use crate::view::filesystem::kernel::NameDrop;
use crate::view::filesystem::kernel_cache::KernelCache;
use crate::view::filesystem::stat::Stat;
use crate::view::filesystem::table::{Area, Link, ROOT_NAME, SharedTable};

/// Never a name in the view. Dropping it only waits for the lookups that are under way.
const NO_NAME: &str = "/";

pub(crate) struct Reconciler {
    pub(crate) repo: PathBuf,
    pub(crate) table: SharedTable,
    pub(crate) kernel: Arc<KernelCache>,
    pub(crate) disk: Arc<DiskFiles>,
    pub(crate) events: Arc<EventQueue>,
}

/// A name, all that happened to it in one batch, and what is there now.
struct ChangedName<'a> {
    link: &'a Link,
    flags: ReadFlags,
    now: Option<Stat>,
    /// The node that the table had at this name.
    known: Option<Ino>,
}

impl Reconciler {
    pub(super) fn reconcile(&self, events: &[Event]) {
        let visible: Vec<_> = events
            .iter()
            .filter(|event| !self.is_hidden(&event.link))
            .collect();
        let mut to_raise = translate(&self.table.lock(), &visible);
        let names = self.changed_names(events);
        // A file that moved must have its new name before it is missed at the old one.
        for name in &names {
            if let Some(ino) = self.node_now_at(name) {
                self.table.lock().link(ino, name.link.clone());
            }
        }
        for name in &names {
            self.update_name(name, &mut to_raise);
            self.update_content(name, &mut to_raise);
        }
        let name_changes = events.iter().filter(|event| event.name_change().is_some());
        let directories: BTreeSet<_> = name_changes.map(|event| event.link.parent).collect();
        for directory in directories {
            self.kernel.drop_content(directory);
        }
        self.events.push(to_raise);
    }

    fn is_hidden(&self, link: &Link) -> bool {
        let directory = self.disk.open_directory(link.parent);
        directory.is_ok_and(|directory| directory.hides(&link.name))
    }

    fn changed_names<'a>(&self, events: &'a [Event]) -> Vec<ChangedName<'a>> {
        let mut positions = HashMap::new();
        let mut names: Vec<ChangedName<'_>> = Vec::new();
        for Event { link, flags, .. } in events {
            let position = *positions.entry(link).or_insert(names.len());
            if position == names.len() {
                let known = self.table.lock().child(link.parent, &link.name);
                let directory = self.disk.open_directory(link.parent);
                let now = directory.and_then(|directory| self.disk.stat(&directory, &link.name));
                names.push(ChangedName {
                    link,
                    flags: *flags,
                    now: now.ok().flatten(),
                    known,
                });
            }
            names[position].flags |= *flags;
        }
        names
    }

    fn node_now_at(&self, name: &ChangedName<'_>) -> Option<Ino> {
        let key = self.disk.key(&Area::Source, name.now.as_ref()?);
        self.table.lock().find(key)
    }

    fn update_name(&self, changed: &ChangedName<'_>, to_raise: &mut Vec<SyntheticEvent>) {
        let Link { parent, name } = changed.link;
        let mut name: &OsStr = name;
        let mut how = NameDrop::Expire;
        match changed.known {
            None => {}
            Some(known) if self.node_now_at(changed) != Some(known) => {
                how = self.take_name_from(known, changed, to_raise);
            }
            // On a kernel that cannot expire a name, a working directory would lose its path.
            Some(_) if changed.now.is_some_and(|now| now.is_directory()) => {
                name = OsStr::new(NO_NAME);
            }
            Some(_) => {}
        }
        self.kernel.invalidate_name(*parent, name, how);
    }

    /// Takes a name from the node that no longer has it, and says how the kernel should drop it.
    fn take_name_from(
        &self,
        ino: Ino,
        changed: &ChangedName<'_>,
        to_raise: &mut Vec<SyntheticEvent>,
    ) -> NameDrop {
        let link = changed.link;
        let mut table = self.table.lock();
        if table.child(link.parent, &link.name) == Some(ino) {
            table.unlink(link);
        }
        let is_nameless = table.is_nameless(ino);
        let is_directory = table.is_directory(ino);
        let handle = table.handles.get(ino);
        if is_nameless && handle.is_none() && changed.flags.contains(ReadFlags::DELETE) {
            // Its inode number may go to a new file at any moment.
            table.mark_deleted(ino);
        }
        drop(table);

        // A shell may sit in a directory that has moved to where the kernel has never been.
        if is_nameless
            && is_directory
            && let Some(Ok(path)) = handle
                .as_ref()
                .map(|handle| std::fs::read_link(handle.path()))
            && let Ok(path) = path.strip_prefix(&self.repo)
        {
            to_raise.push(SyntheticEvent::Visit(Path::new(ROOT_NAME).join(path)));
        }
        let stat = handle.and_then(|handle| Stat::of(handle).ok());
        if !is_nameless || stat.is_some_and(|stat| stat.attr(ino).links > 0) {
            self.kernel.drop_attributes(ino);
        } else if !is_directory {
            return NameDrop::Delete(ino);
        }
        NameDrop::Expire
    }

    /// Comes after the name was dropped, so a lookup that was under way has made its node by now.
    fn update_content(&self, changed: &ChangedName<'_>, to_raise: &mut Vec<SyntheticEvent>) {
        let (Some(ino), Some(now)) = (self.node_now_at(changed), changed.now) else {
            return;
        };
        let mut table = self.table.lock();
        let has_changed = table.version(ino) != Some(now.version());
        table.set_version(ino, now.version());
        // A write through a mapping raises no event of its own.
        let was_only_closed = changed.flags == ReadFlags::CLOSE_WRITE;
        if was_only_closed
            && has_changed
            && let Some(location) = Location::of(&table, changed.link)
        {
            to_raise.push(SyntheticEvent::Modify(location));
        }
        drop(table);
        // If this fails, the descriptor goes when the cache next turns over.
        let _ = self
            .disk
            .descriptors
            .close_writer_if_executable(ino, now.attr(ino).mode.into());
        if now.is_directory() {
            self.kernel.drop_attributes(ino);
        } else if has_changed || !was_only_closed {
            self.kernel.drop_content(ino);
        }
    }
}
