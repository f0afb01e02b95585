//! Runs steps in the graph's order, several at a time.
//!
//! A step that needs a failed one is skipped. The others go on.

use std::collections::{BTreeMap, BTreeSet};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::thread;

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::graph::{Graph, StepId};
use super::request::Outcome;
use crate::error::Error;

/// Generators often wait for the network, so even a small machine runs this many.
const MIN_JOBS: usize = 4;

struct RunQueue {
    ready: BTreeSet<StepId>,
    /// The steps that are not ready, and what each still waits for.
    waiting: BTreeMap<StepId, BTreeSet<StepId>>,
    done: BTreeMap<StepId, Outcome>,
}

/// Calls `work` for each of `ids` once all that it needs have succeeded. `ids` must include
/// all that its members need.
pub(super) fn schedule(
    graph: &Graph,
    ids: &BTreeSet<StepId>,
    work: impl Fn(StepId) -> Outcome + Sync,
) -> BTreeMap<StepId, Outcome> {
    let needs = ids.iter().map(|&id| (id, graph.nodes[id].needs()));
    let (ready, waiting): (BTreeMap<_, _>, _) = needs.partition(|(_, needs)| needs.is_empty());
    let queue = Mutex::new(RunQueue {
        ready: ready.into_keys().collect(),
        waiting,
        done: BTreeMap::new(),
    });
    let progress = Condvar::new();
    // The other workers would wait for ever for a step whose thread had died.
    let work = |id| {
        catch_unwind(AssertUnwindSafe(|| work(id))).unwrap_or_else(|_| {
            Outcome::not_started(Error::failure("turnkey hit a bug of its own"))
        })
    };
    let worker = || {
        let mut queue = queue.lock();
        while queue.done.len() < ids.len() {
            let Some(id) = queue.ready.pop_first() else {
                progress.wait(&mut queue);
                continue;
            };
            let node = &graph.nodes[id];
            let failed = node
                .uses
                .values()
                .find(|need| queue.done[need].error.is_some());
            let outcome = match failed.map(|&need| &graph.nodes[need].name) {
                Some(need) => Outcome::skipped(need),
                None => MutexGuard::unlocked(&mut queue, || work(id)),
            };
            queue.done.insert(id, outcome.of(&node.name));
            for user in &node.users {
                let needs = queue.waiting.get_mut(user);
                if needs.is_some_and(|needs| needs.remove(&id) && needs.is_empty()) {
                    queue.ready.insert(*user);
                }
            }
            progress.notify_all();
        }
    };
    let cores = thread::available_parallelism().map_or(1, usize::from);
    thread::scope(|scope| {
        for _ in 1..cores.max(MIN_JOBS).min(ids.len()) {
            // With fewer threads it is only slower.
            let _ = thread::Builder::new().spawn_scoped(scope, worker);
        }
        worker();
    });
    queue.into_inner().done
}
