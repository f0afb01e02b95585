//! What an evaluation observed, and whether that is still so.
//!
//! An *observation* is one fact about the disk or Git, such as the content of a file or the absence
//! of a path. Nix is deterministic, so its answer stays right for as long as every observation of
//! its evaluation *holds*. The [`tracer`] reports each system call that names a path, the
//! [`recorder`] turns those into observations, and the [`Inspector`] compares them with the present.

mod access;
mod exclusions;
mod inspector;
mod observation;
pub(super) mod recorder;
mod trace;
pub(super) mod tracer;

pub(crate) use exclusions::Exclusions;
pub(crate) use inspector::Inspector;
pub(crate) use observation::{Aspect, FileKind, Observation, Subject, Value};
pub(crate) use trace::{Method, Trace};
