//! The generated files that show the cells to Buck2 and Bazel.
//!
//! [`plan`] decides on them from the repository and the cells. It writes nothing: the update loop
//! turns the [`Plan`] into a part of the next composition.

mod bazel;
mod buck2;
mod choose;
mod guards;
mod plan;
mod project;
#[cfg(test)]
mod tests;

pub(crate) use bazel::bazel_server_in;
pub(crate) use buck2::{CellsConfig, DEFAULT_BUILD_FILE, buck2_client, is_buck2};
pub(crate) use choose::{plan, refusals};
pub(crate) use guards::Guards;
pub(crate) use plan::Plan;
pub(crate) use project::Project;
