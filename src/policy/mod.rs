//! Access policies: what a reader gets while a cell is being updated.
//!
//! A policy maps a [`FileClass`], a [`SystemState`] and an [`OperationType`] to a
//! [`PolicyDecision`]. Four are built in, and [`AccessPolicy`] makes more:
//!
//! ```
//! use composition::policy::{AccessPolicy, FileClass, OperationType, PolicyDecision, SystemState};
//!
//! struct NoListings;
//!
//! impl AccessPolicy for NoListings {
//!     fn check(&self, class: &FileClass, state: SystemState, op: OperationType) -> PolicyDecision {
//!         match op {
//!             OperationType::Readdir if state.is_updating() && !class.is_always_accessible() => {
//!                 PolicyDecision::eagain()
//!             }
//!             _ => PolicyDecision::Allow,
//!         }
//!     }
//!     fn name(&self) -> &'static str {
//!         "no-listings"
//!     }
//!     fn description(&self) -> &'static str {
//!         "Refuses to list a cell that is being updated"
//!     }
//! }
//! ```

mod access;
mod builtin;
mod mount_policy;
mod name;
mod types;

pub(crate) use access::{Access, POLICY_VARIABLE, TIMEOUT_VARIABLE, parse_timeout};
pub use builtin::{CIPolicy, DevelopmentPolicy, LenientPolicy, StrictPolicy, default_policy};
pub(crate) use mount_policy::{MountPolicy, Override};
pub(crate) use name::PolicyName;
pub use types::{
    AccessPolicy, BoxedPolicy, EAGAIN, EBUSY, FileClass, OperationType, PolicyDecision, SystemState,
};
