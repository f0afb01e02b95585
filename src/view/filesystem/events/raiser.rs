//! Turns each queued event into a system call on the mount.

use std::sync::Arc;
use std::time::Duration;

use super::event::SyntheticEvent;
use super::location::Location;
use super::queue::EventQueue;
use super::stubs::{Answer, StubLookup, StubLookups};
use crate::policy::SystemState;
use crate::view::filesystem::attr::Ino;
use crate::view::filesystem::kernel::{NameDrop, Syscall};
use crate::view::filesystem::kernel_cache::KernelCache;
use crate::view::filesystem::table::{InodeTable, Link, SharedTable};
use crate::view::state::StateMachine;

/// Someone else's lookup can come between the steps of a system call, which then fails harmlessly.
const ATTEMPTS: usize = 8;
/// How long watchers get to start watching new directories before they hear what is in them.
const NEW_DIRECTORY_PAUSE: Duration = Duration::from_millis(25);

pub(crate) struct EventRaiser {
    pub(crate) states: StateMachine,
    pub(crate) table: SharedTable,
    pub(crate) kernel: Arc<KernelCache>,
    pub(crate) queue: Arc<EventQueue>,
    pub(crate) stubs: Arc<StubLookups>,
}

impl EventRaiser {
    /// Raises events until the queue is stopped.
    pub(crate) fn run(&self) {
        // A watcher that looks at once must find the gate open.
        let is_switching = || self.states.state() == SystemState::Transitioning;
        self.queue.run(is_switching, |event| self.raise(event));
    }

    fn raise(&self, event: &SyntheticEvent) {
        if *event == SyntheticEvent::Pause {
            return std::thread::sleep(NEW_DIRECTORY_PAUSE);
        }
        for attempt in 0..ATTEMPTS {
            // The kernel may refuse to use a real node, so the last attempts do with stubs.
            let uses_nodes = attempt < ATTEMPTS / 2;
            let planned = plan(&self.table.lock(), event, uses_nodes);
            let Some((call, stubs)) = planned else {
                return;
            };
            let links: Vec<_> = stubs.iter().map(|stub| stub.link.clone()).collect();
            // A name that the kernel has cached would not be asked for.
            for link in &links {
                self.kernel
                    .invalidate_name(link.parent, &link.name, NameDrop::Expire);
            }
            self.stubs.set(stubs);
            let outcome = self.kernel.make_syscall(call);
            self.stubs.set(Vec::new());
            for link in &links {
                self.restore_directory(link);
            }
            match outcome {
                Err(error) if !links.is_empty() => {
                    tracing::trace!("an event was not raised: {error}");
                }
                _ => return,
            }
        }
    }

    /// A directory that lost its name to a false answer gets it back at its next lookup.
    fn restore_directory(&self, link: &Link) {
        let table = self.table.lock();
        let directory = table
            .child(link.parent, &link.name)
            .filter(|&ino| table.is_directory(ino));
        let path = directory.and_then(|ino| table.view_path(ino));
        drop(table);
        if let Some(path) = path {
            // If it has gone again, there is nothing to restore.
            let _ = self.kernel.make_syscall(Syscall::Visit(path));
        }
    }
}

/// The system call that raises an event, and the false answers that it needs. `None` if the kernel
/// does not know the directory, in which case nobody is watching it.
fn plan(
    table: &InodeTable,
    event: &SyntheticEvent,
    uses_nodes: bool,
) -> Option<(Syscall, Vec<StubLookup>)> {
    let mut stubs = Vec::new();
    let mut reach = |location: &Location, answer: Option<Answer>| {
        let (path, link) = location.reach(table, &mut stubs)?;
        if let Some(answer) = answer {
            stubs.push(StubLookup::operand(link, answer));
        }
        Some(path)
    };
    let present = |is_directory: bool, node: Option<Ino>| {
        let node = node.filter(|&ino| uses_nodes && table.is_directory(ino) == is_directory);
        Some(Answer::Present { is_directory, node })
    };
    // The kernel never again lets anyone use a directory that it has seen removed, and it ends
    // the watches on a removed file.
    let if_gone = |node: Option<Ino>| node.filter(|&ino| table.is_nameless(ino));
    let call = match *event {
        SyntheticEvent::Create {
            ref location,
            is_directory,
        } => Syscall::Create {
            path: reach(location, Some(Answer::Absent))?,
            is_directory,
        },
        SyntheticEvent::Delete {
            ref location,
            is_directory,
            node,
        } => Syscall::Delete {
            path: reach(location, present(is_directory, if_gone(node)))?,
            is_directory,
        },
        SyntheticEvent::Rename {
            ref from,
            ref to,
            is_directory,
            node,
            replaced,
        } => {
            let old_name = from.link()?;
            let has_moved = |&ino: &Ino| table.child(old_name.parent, &old_name.name) != Some(ino);
            let from = reach(from, present(is_directory, node.filter(has_moved)))?;
            let occupant = match if_gone(replaced)
                .filter(|_| uses_nodes && !is_directory && replaced != node)
            {
                Some(replaced) => present(false, Some(replaced)),
                None => Some(Answer::Absent),
            };
            match reach(to, occupant) {
                Some(to) => Syscall::Rename(from, to),
                None if uses_nodes => return plan(table, event, false),
                None => Syscall::Delete {
                    path: from,
                    is_directory,
                },
            }
        }
        SyntheticEvent::Modify(ref location) => Syscall::Modify(reach(location, None)?),
        SyntheticEvent::ChangeAttributes(ref location) => {
            Syscall::ChangeAttributes(reach(location, None)?)
        }
        SyntheticEvent::Visit(ref path) => Syscall::Visit(path.clone()),
        SyntheticEvent::Pause => return None,
    };
    // There is nothing left to modify in a directory that is gone.
    let is_futile =
        matches!(call, Syscall::Modify(_) | Syscall::ChangeAttributes(_)) && !stubs.is_empty();
    (!is_futile).then_some((call, stubs))
}
