//! From the repository's events to the same events on the view.

use std::collections::HashMap;

use super::event::{Event, NameChange};
use crate::sys::inotify::ReadFlags;
use crate::view::filesystem::attr::Ino;
use crate::view::filesystem::events::{Location, SyntheticEvent};
use crate::view::filesystem::table::{InodeTable, Link};

/// Follows which node has which name from one event of a batch to the next.
struct Owners<'a> {
    table: &'a InodeTable,
    changed: HashMap<&'a Link, Option<Ino>>,
}

impl<'a> Owners<'a> {
    /// Gives the name to `new`, and returns the node that had it.
    fn replace(&mut self, link: &'a Link, new: Option<Ino>) -> Option<Ino> {
        self.changed.insert(link, new).unwrap_or_else(|| {
            let former = self.table.former_owners.get(link).copied();
            former.or_else(|| self.table.child(link.parent, &link.name))
        })
    }
}

/// `table` has not been brought in line with these events yet.
pub(super) fn translate(table: &InodeTable, events: &[&Event]) -> Vec<SyntheticEvent> {
    let arrivals = events
        .iter()
        .filter(|event| event.flags.contains(ReadFlags::MOVED_TO));
    let mut arrivals: HashMap<u32, &Link> =
        arrivals.map(|event| (event.cookie, &event.link)).collect();
    let mut owners = Owners {
        table,
        changed: HashMap::new(),
    };
    let mut translated = Vec::new();
    for &event in events {
        let Some(location) = Location::of(table, &event.link) else {
            continue;
        };
        let is_directory = event.flags.contains(ReadFlags::ISDIR);
        let is_move = event
            .flags
            .intersects(ReadFlags::MOVED_FROM | ReadFlags::MOVED_TO);
        match event.name_change() {
            Some(NameChange::Removed) => {
                let node = owners.replace(&event.link, None);
                let target = is_move.then(|| arrivals.remove(&event.cookie)).flatten();
                if let Some((link, to)) =
                    target.and_then(|link| Some((link, Location::of(table, link)?)))
                {
                    translated.push(SyntheticEvent::Rename {
                        from: location,
                        to,
                        is_directory,
                        node,
                        replaced: owners.replace(link, node),
                    });
                } else {
                    // A directory that has moved out of sight still exists for those who sit in it.
                    let node = node.filter(|_| !(is_move && is_directory));
                    translated.push(SyntheticEvent::Delete {
                        location,
                        is_directory,
                        node,
                    });
                }
            }
            // This is the second half of a rename that has been translated.
            Some(NameChange::Added) if is_move && !arrivals.contains_key(&event.cookie) => {}
            Some(NameChange::Added) => translated.push(SyntheticEvent::Create {
                location,
                is_directory,
            }),
            None if event.flags.contains(ReadFlags::MODIFY) => {
                translated.push(SyntheticEvent::Modify(location));
            }
            None if event.flags.contains(ReadFlags::ATTRIB) => {
                translated.push(SyntheticEvent::ChangeAttributes(location));
            }
            None => {}
        }
    }
    translated
}
