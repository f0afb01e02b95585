//! The rules of an update, with no I/O: what to work on next, and what switches together.
//!
//! Changes that are taken up at once make a *round*. A *recipe* is a digest of all that decides a
//! cell's content. The cells of a round whose recipe turns out to be new make a *group*, which takes
//! the round's number and switches as one. Work is named by a *ticket*; a change takes the ticket
//! away, so the work is stopped and its result ignored.

mod rules;
mod slot;
#[cfg(test)]
mod tests;

pub(super) use rules::{Scheduler, Urgency};
pub(super) use slot::{Needs, Round, TaskId};
