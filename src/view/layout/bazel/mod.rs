//! Makes each cell a Bazel repository.
//!
//! A generated module, `turnkey`, declares the repositories. Each is made of links to where the
//! cell's content is stored, and not to the mount. That content never changes, so a switch during a
//! build can neither mix generations nor put a new output in a cache under an old key. The list of
//! links lies in a directory that the gate treats as the cell's, so the policy still holds.

mod cell_modules;
mod dependencies;
mod files;
mod links;
mod module_file;
mod server;

pub(super) use files::add_files;
pub(crate) use server::bazel_server_in;
