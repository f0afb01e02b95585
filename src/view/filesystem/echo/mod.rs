//! Raises inotify events on the view for changes that did not go through it.
//!
//! An invalidation raises no event, but a system call does. So the daemon repeats each change on
//! its own mount, and answers its own requests from a [`script`] without applying anything.

mod place;
mod script;

use std::collections::VecDeque;
use std::path::PathBuf;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

pub(super) use place::Place;
pub(super) use script::ghost_attributes;

use super::{Act, Ino, NameDrop, View};
use crate::policy::SystemState;
use script::{Cue, Script};

/// Someone else's lookup can come between the steps of an act, which then fails harmlessly.
const ATTEMPTS: usize = 8;
const MERGED_WRITES: usize = 16;
/// How long watchers get to start watching new directories before they hear what is in them.
const NEW_DIRECTORY_PAUSE: Duration = Duration::from_millis(25);

/// An event to raise. A `node` is a directory that the kernel may know, and that is itself
/// deleted or renamed, so that its own watchers and those who sit in it are told too.
#[derive(PartialEq)]
pub(super) enum Echo {
    Create {
        place: Place,
        is_directory: bool,
    },
    Delete {
        place: Place,
        is_directory: bool,
        node: Option<Ino>,
    },
    Rename {
        from: Place,
        to: Place,
        is_directory: bool,
        node: Option<Ino>,
    },
    Modify(Place),
    ChangeAttributes(Place),
    Visit(PathBuf),
    Pause,
}

#[derive(Default)]
pub(super) struct Echoes {
    queue: Mutex<Queue>,
    changed: Condvar,
    script: Mutex<Script>,
}

#[derive(Default)]
struct Queue {
    waiting: VecDeque<Echo>,
    queued: u64,
    raised: u64,
    stopped: bool,
}

impl Echoes {
    pub(super) fn queue(&self, echoes: Vec<Echo>) {
        if echoes.is_empty() {
            return;
        }
        let mut queue = self.queue.lock();
        for echo in echoes {
            // Writes to a few files in turn need only one event for each.
            let latest = queue.waiting.iter().rev().take(MERGED_WRITES);
            let mut writes = latest.take_while(|earlier| matches!(earlier, Echo::Modify(_)));
            if queue.waiting.back() != Some(&echo) && !writes.any(|earlier| *earlier == echo) {
                queue.waiting.push_back(echo);
                queue.queued += 1;
            }
        }
        self.changed.notify_all();
    }

    pub(super) fn wake(&self) {
        let _queue = self.queue.lock();
        self.changed.notify_all();
    }

    pub(super) fn stop(&self) {
        self.queue.lock().stopped = true;
        self.changed.notify_all();
    }

    pub(super) fn wait_until_raised(&self) {
        let mut queue = self.queue.lock();
        let wanted = queue.queued;
        self.changed
            .wait_while(&mut queue, |queue| queue.raised < wanted && !queue.stopped);
    }
}

impl View {
    pub(super) fn raise_events(&self) {
        let Echoes { queue, changed, .. } = &self.echoes;
        // A watcher that looks at once must find the gate open.
        let switching = || self.states.state() == SystemState::Transitioning;
        let mut guard = queue.lock();
        loop {
            changed.wait_while(&mut guard, |queue| {
                !queue.stopped && (queue.waiting.is_empty() || switching())
            });
            let Some(echo) = guard.waiting.pop_front().filter(|_| !guard.stopped) else {
                return;
            };
            parking_lot::MutexGuard::unlocked(&mut guard, || self.raise(&echo));
            guard.raised += 1;
            if guard.waiting.is_empty() {
                guard.waiting.shrink_to_fit();
            }
            changed.notify_all();
        }
    }

    fn raise(&self, echo: &Echo) {
        if *echo == Echo::Pause {
            return std::thread::sleep(NEW_DIRECTORY_PAUSE);
        }
        for attempt in 0..ATTEMPTS {
            let Some((act, cues)) = self.stage(echo, attempt == 0) else {
                break;
            };
            let scripted = !cues.is_empty();
            // A name that the kernel has cached would not be asked for.
            for cue in &cues {
                self.drop_name(cue.link.parent, &cue.link.name, NameDrop::Expire);
            }
            let links: Vec<_> = cues.iter().map(|cue| cue.link.clone()).collect();
            self.echoes.script.lock().begin(cues);
            let done = self.kernel().perform(act);
            self.echoes.script.lock().begin(Vec::new());
            // A directory that lost its name to the act gets it back at its next lookup.
            for link in links {
                let table = self.table.lock();
                let directory = table
                    .child(link.parent, &link.name)
                    .filter(|&ino| table.is_directory(ino));
                if let Some(path) = directory.and_then(|ino| table.view_path(ino)) {
                    drop(table);
                    let _ = self.kernel().perform(Act::Visit(path));
                }
            }
            match done {
                Err(error) if scripted => tracing::trace!("an event was not raised: {error}"),
                _ => break,
            }
        }
    }

    /// The act that raises an event, and the answers that it needs. `None` if the kernel does not
    /// know the directory, in which case nobody is watching it.
    fn stage(&self, echo: &Echo, first: bool) -> Option<(Act, Vec<Cue>)> {
        let table = self.table.lock();
        let mut cues = Vec::new();
        let mut reach = |place: &Place, answer: Option<script::Answer>| {
            let (path, link) = place.reach(&table, &mut cues)?;
            cues.extend(answer.map(|answer| Cue::new(link, answer, true)));
            Some(path)
        };
        let present = |is_directory: bool, node: Option<Ino>| script::Answer::Present {
            is_directory,
            node: node.filter(|_| first),
        };
        let act = match echo {
            Echo::Create {
                place,
                is_directory,
            } => Act::Create(reach(place, Some(script::Answer::Absent))?, *is_directory),
            Echo::Delete {
                place,
                is_directory,
                node,
            } => {
                // The kernel never again lets anyone use a directory that it has seen removed.
                let gone =
                    node.filter(|&ino| table.get(ino).is_ok_and(|node| node.links.is_empty()));
                Act::Delete(
                    reach(place, Some(present(*is_directory, gone)))?,
                    *is_directory,
                )
            }
            Echo::Rename {
                from,
                to,
                is_directory,
                node,
            } => {
                let from = reach(from, Some(present(*is_directory, *node)))?;
                match reach(to, Some(script::Answer::Absent)) {
                    Some(to) => Act::Rename(from, to),
                    None if !first => Act::Delete(from, *is_directory),
                    None => {
                        drop(table);
                        return self.stage(echo, false);
                    }
                }
            }
            Echo::Modify(place) => Act::Modify(reach(place, None)?),
            Echo::ChangeAttributes(place) => Act::ChangeAttributes(reach(place, None)?),
            Echo::Visit(path) => Act::Visit(path.clone()),
            Echo::Pause => return None,
        };
        // There is nothing left to modify in a directory that is gone.
        let hopeless = matches!(act, Act::Modify(_) | Act::ChangeAttributes(_)) && !cues.is_empty();
        (!hopeless).then_some((act, cues))
    }
}
