//! Requests that change something. Each goes to disk before it is answered.

mod caller;
mod file_writer;
mod name_writer;
mod new_node;
mod overlay;
mod tracker;

pub(crate) use caller::Caller;
pub(crate) use file_writer::{AttrChange, FileWriter, Write};
pub(crate) use name_writer::NameWriter;
pub(crate) use new_node::NewNode;
pub(crate) use overlay::Overlay;
pub(crate) use tracker::ChangeTracker;
