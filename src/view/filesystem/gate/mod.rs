//! The gate: where the policy meets a request.
//!
//! A cached read never reaches the daemon. But the kernel checks a directory's mode before it
//! searches it, and asks for the mode if it has none. So the gate shuts by dropping the attributes
//! of a cell's directories, and the policy decides the requests for them that follow. Names,
//! listings and pages stay cached, and a caller that waits holds no thread of the daemon.

mod admission;
mod buck2;
mod build_tools;
mod caller;
mod log;
mod ticket;
mod unbuilt;
mod wait_queue;

pub(crate) use admission::{Admission, Gate};
pub(crate) use buck2::Buck2Name;
pub(crate) use ticket::Subject;
pub(crate) use wait_queue::WaitQueue;
